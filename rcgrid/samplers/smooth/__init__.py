"""Hamiltonian Monte Carlo for a smooth mixture of normals on points."""
