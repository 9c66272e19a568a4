"""Monte Carlo studies and batches of fits, from config files."""
