"""Selection among several alternatives, with an outcome equation in each regime."""
