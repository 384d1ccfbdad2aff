"""Weights on the simplex: the cvxpy problem, and the solvers tuned to it."""
