"""The conditions and error bounds of Heiss, Hetzenecker and Osterhaus (2019), computed on a fit."""

from rcgrid.diagnostics.report import Theory
from rcgrid.diagnostics.theory import check_theory, correlation_quartile, point_correlations

__all__ = ["Theory", "check_theory", "correlation_quartile", "point_correlations"]
