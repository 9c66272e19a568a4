"""Models that are systems of latent equations, and the work they share."""
