"""The conditions and error bounds of Heiss, Hetzenecker and Osterhaus (2019), computed on a fit."""

from rcgrid.diagnostics.correlation import correlation_quartile, point_correlations

__all__ = ["correlation_quartile", "point_correlations"]
