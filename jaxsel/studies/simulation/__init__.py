"""The data-generating processes that a config describes."""
