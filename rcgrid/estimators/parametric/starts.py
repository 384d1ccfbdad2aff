"""Points to search from, for a likelihood that may have several optima."""

from dataclasses import replace

import numpy as np

from rcgrid.estimators.parametric.family import Family
from rcgrid.numerics.arrays import Floats
from rcgrid.spec.design import Design

# In willingness-to-pay space: the fit in preference space, the plain logit, and three more.
STARTS_IN_MONEY = 5
# A further start multiplies each entry by about e to this power, and adds about this effect.
_STRETCH, _SCATTER = 0.7, 0.3


def in_preference_space(family: Family, design: Design) -> Family:
    """The family with the price's coefficient where the scale is, and so of the other sign."""
    scale, scales = design.special.scale, family.scales.copy()
    shapes = tuple(
        "negative_lognormal" if k == scale and shape == "lognormal" else shape
        for k, shape in enumerate(family.shapes)
    )
    own = [*design.special.own, *(len(shapes) + family.log_shifts[0])]
    scales[:] = design.column_scales
    scales[own] = family.scales[own]
    return replace(family, shapes=shapes, scales=scales)


def in_money(family: Family, design: Design, vector: Floats) -> Floats:
    """A vector of preference space, divided through by its median scale.

    With a fixed scale that is the same model. With a random one it is a start.
    """
    at, n_random, n_fixed = design.special.scale, len(family.random), len(family.fixed)
    assert at is not None
    entry = n_fixed + at if at < n_random else at - n_random
    scale = float(np.exp(vector[entry]) if family.is_logged[entry] else -vector[entry]) or 1.0
    times = design.special.from_utility(np.ones(n_random + n_fixed), scale)
    times[:n_random][family.signs != 0] = 1.0
    times[n_random + family.log_shifts[0]] = 1.0
    result = vector * np.concatenate([times[n_random:], times[:n_random], times[family.free[0]]])
    logs = [n_fixed + k for k in np.flatnonzero(family.signs) if k != at]
    result[logs] -= np.log(abs(scale))
    return family.with_positive_spreads(result)


def scattered(family: Family, design: Design, vector: Floats, count: int, seed: int) -> Floats:
    """(count, n_parameters) Points around this one. A scale and a spread keep their signs."""
    n_random, n_fixed = len(family.random), len(family.fixed)
    stretch, scatter = np.random.default_rng(seed).standard_normal((2, count, len(vector)))
    stretch[:, n_fixed : n_fixed + n_random][:, family.signs != 0] = 0.0
    scatter[:, n_fixed + n_random :] = 0.0
    for at in design.special.of_scale:
        if at >= n_random:
            scatter[:, at - n_random] = 0.0
    return np.asarray(vector * np.exp(_STRETCH * stretch) + _SCATTER * scatter)
