"""Profile-likelihood intervals, which assume no shape of tastes."""
