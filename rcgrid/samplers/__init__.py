"""Markov chains on plain arrays. Nothing here loads PyMC."""
