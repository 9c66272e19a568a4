"""Models that are not systems of latent equations: their densities and kernels, in pure JAX."""
