"""One selection model under many assumptions, side by side."""
