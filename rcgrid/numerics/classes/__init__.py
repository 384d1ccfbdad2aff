"""The compiled loops of latent classes."""
