"""Error laws of the Gibbs sweep, one to a file."""
