"""Running replications in batches, and keeping the finished ones."""
