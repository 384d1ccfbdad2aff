"""Weights on fixed points: what those estimators share, and maximum likelihood."""
