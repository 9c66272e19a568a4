"""Marginal likelihoods of a system."""
