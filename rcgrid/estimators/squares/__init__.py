"""Least squares on a grid: FKRB and the elastic net."""
