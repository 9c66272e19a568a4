"""A study's measures, tables, plots and report."""
