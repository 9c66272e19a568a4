"""Compiling, caching and running programs, and writing files safely."""
