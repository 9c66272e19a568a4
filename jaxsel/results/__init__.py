"""Labelled results, and what is done with them after estimation."""
