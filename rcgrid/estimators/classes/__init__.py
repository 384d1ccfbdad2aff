"""Latent classes: a few points that move, with shares that may depend on traits."""
