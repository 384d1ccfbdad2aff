"""Distributions of a set shape, and the plain logit."""
