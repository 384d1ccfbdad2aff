"""Kernels: the choice probabilities of a person with known coefficients."""
