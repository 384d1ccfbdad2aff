"""Truths of unlike shapes on the paper's box, for one, two or three coefficients.

With fewer than three, each is the marginal distribution of its first coefficients.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rcgrid.simulation.base import Truth
from rcgrid.simulation.distributions import Discrete, Independent, Mixture, Normal

type Names = Sequence[str]


def _first(names: Names, values: Sequence[Any]) -> dict[str, Any]:
    return dict(zip(names, values, strict=False))


def _bump(names: Names, mean: Sequence[float], sd: Any, correlation: float = 0.0) -> Truth:
    return Normal(_first(names, mean), np.broadcast_to(sd, 3)[: len(names)], correlation)


def _two_normals(names: Names) -> Truth:
    return Mixture([_bump(names, [at] * 3, np.sqrt(0.8), 0.15 / 0.8) for at in (-2.2, 1.3)])


def _normal(names: Names) -> Truth:
    return _bump(names, [-1.0, 0.3, -0.5], [1.1, 0.9, 1.0], 0.4)


def _skewed(names: Names) -> Truth:
    from scipy import stats

    marginals = [
        stats.lognorm(0.6, loc=-3.0, scale=1.4),
        stats.weibull_max(1.3, loc=2.0, scale=1.6),
        stats.gamma(2.0, loc=-2.5, scale=0.7),
    ]
    return Independent(_first(names, marginals))


def _heavy_tailed(names: Names) -> Truth:
    from scipy import stats

    return Independent(_first(names, [stats.t(3, loc=at, scale=0.6) for at in (-0.8, 0.0, -1.0)]))


def _clusters(names: Names) -> Truth:
    centres = [(-2.5, 1.0, -1.0), (0.8, -1.5, 1.2), (-0.7, -3.0, -2.8)]
    return Mixture([_bump(names, centre, 0.25) for centre in centres], [0.6, 0.3, 0.1])


def _point_mass(names: Names) -> Truth:
    # Three in ten ignore every attribute.
    ignoring = Discrete(_first(names, [[0.0]] * 3))
    return Mixture([ignoring, _bump(names, [-1.8, -1.3, 1.0], 0.8, 0.2)], [0.3, 0.7])


def _curved(names: Names) -> Truth:
    # The bumps overlap so much that they make one smooth ridge along a parabola.
    along = np.linspace(-1.0, 1.0, 41)
    centres = [(-0.5 + 2.6 * t, -2.6 + 4.4 * t**2, -0.5 + 2.0 * t**3) for t in along]
    return Mixture([_bump(names, centre, 0.35) for centre in centres], np.exp(-(along**2)))


def _uniform(names: Names) -> Truth:
    from scipy import stats

    sides = [(-3.2, 0.6), (-1.4, 2.4), (-2.4, 1.0)]
    return Independent(_first(names, [stats.uniform(low, high - low) for low, high in sides]))


def _crossed(names: Names) -> Truth:
    centre, size = _first(names, [-0.5, -0.7, 0.0]), len(names)
    arms = []
    for signs, sd in (([1, 1, 1], [1.5, 1.2, 0.8]), ([1, -1, 1], [0.8, 1.3, 1.2])):
        correlation = 0.9 * np.outer(signs, signs) + 0.1 * np.eye(3)
        arms.append(Normal(centre, sd[:size], correlation[:size, :size]))
    return Mixture(arms)


BUILDERS: dict[str, Callable[[Names], Truth]] = {
    "two_normals": _two_normals,
    "normal": _normal,
    "skewed": _skewed,
    "heavy_tailed": _heavy_tailed,
    "clusters": _clusters,
    "point_mass": _point_mass,
    "curved": _curved,
    "uniform": _uniform,
    "crossed": _crossed,
}
