"""Maximum likelihood and the two-step estimator, as pure functions of arrays."""
