"""Conditional draws. Each is written once, and kernels compose them."""
