"""Figures of one fit, of several by name, or of a Comparison.

Each function takes Matplotlib axes as ``ax``, or makes a figure, and returns the axes.
"""

from rcgrid.plots.economics import elasticities, wtp
from rcgrid.plots.forest import class_profile, importance, part_worths
from rcgrid.plots.joint import grid, joint_cdf, weight_map
from rcgrid.plots.marginals import cdf, density, distributions, weights
from rcgrid.plots.scores import correlations, cross_validation, score_differences
from rcgrid.plots.series import colour

__all__ = [
    "cdf",
    "class_profile",
    "colour",
    "correlations",
    "cross_validation",
    "density",
    "distributions",
    "elasticities",
    "grid",
    "importance",
    "joint_cdf",
    "part_worths",
    "score_differences",
    "weight_map",
    "weights",
    "wtp",
]
