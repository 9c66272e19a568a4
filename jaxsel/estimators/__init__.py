"""Estimators: each takes a problem to its estimates, on a table or in a study."""
