"""Markov chain Monte Carlo: blocks, the kernels made of them, and one scan driver."""
