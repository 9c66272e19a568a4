"""Copulas of two variables, and the margins that they join."""
