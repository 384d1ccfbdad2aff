"""Maximisers of smooth likelihoods, and the check of an optimum."""
