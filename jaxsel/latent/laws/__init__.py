"""Joint laws of a row's errors, one to a file."""
