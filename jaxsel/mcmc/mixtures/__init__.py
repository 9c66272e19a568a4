"""What the sweep lacks for mixture errors: faster moves, and a marginal likelihood."""
