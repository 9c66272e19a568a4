"""Data files, as people really save them, read into tables."""
