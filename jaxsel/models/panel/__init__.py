"""Selection in a panel."""
