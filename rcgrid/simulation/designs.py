"""Ready-made experiments: the paper's two, and the same setting with other truths.

Each truth is written for three coefficients. With fewer, it is the marginal of the first ones.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy

from rcgrid.data.choice_data import ChoiceData
from rcgrid.errors import SpecificationError, suggest
from rcgrid.simulation.base import Truth
from rcgrid.simulation.distributions import Discrete, Independent, Mixture, Normal
from rcgrid.simulation.experiment import Experiment
from rcgrid.spec.grid import Grid, whole_number
from rcgrid.spec.model import Model

type Names = Sequence[str]


def _first(names: Names, values: Sequence[Any]) -> dict[str, Any]:
    return dict(zip(names, values, strict=False))


def _gaussian(names: Names, mean: Sequence[float], sd: Any, correlation: float = 0.0) -> Truth:
    return Normal(_first(names, mean), np.broadcast_to(sd, 3)[: len(names)], correlation)


def _two_normals(names: Names) -> Truth:
    return Mixture([_gaussian(names, [at] * 3, np.sqrt(0.8), 0.15 / 0.8) for at in (-2.2, 1.3)])


def _normal(names: Names) -> Truth:
    return _gaussian(names, [-1.0, 0.3, -0.5], [1.1, 0.9, 1.0], 0.4)


def _skewed(names: Names) -> Truth:
    marginals = [
        scipy.stats.lognorm(0.6, loc=-3.0, scale=1.4),
        scipy.stats.weibull_max(1.3, loc=2.0, scale=1.6),
        scipy.stats.gamma(2.0, loc=-2.5, scale=0.7),
    ]
    return Independent(_first(names, marginals))


def _heavy_tailed(names: Names) -> Truth:
    return Independent(_first(names, [scipy.stats.t(3, at, 0.6) for at in (-0.8, 0.0, -1.0)]))


def _clusters(names: Names) -> Truth:
    centres = [(-2.5, 1.0, -1.0), (0.8, -1.5, 1.2), (-0.7, -3.0, -2.8)]
    return Mixture([_gaussian(names, centre, 0.25) for centre in centres], [0.6, 0.3, 0.1])


def _point_mass(names: Names) -> Truth:
    # Three in ten ignore every attribute.
    ignoring = Discrete(_first(names, [[0.0]] * 3))
    return Mixture([ignoring, _gaussian(names, [-1.8, -1.3, 1.0], 0.8, 0.2)], [0.3, 0.7])


def _curved(names: Names) -> Truth:
    # The components overlap so much that they make one smooth ridge along a parabola.
    along = np.linspace(-1.0, 1.0, 41)
    centres = [(-0.5 + 2.6 * t, -2.6 + 4.4 * t**2, -0.5 + 2.0 * t**3) for t in along]
    return Mixture([_gaussian(names, centre, 0.35) for centre in centres], np.exp(-(along**2)))


def _uniform(names: Names) -> Truth:
    sides = [(-3.2, 0.6), (-1.4, 2.4), (-2.4, 1.0)]
    return Independent(_first(names, [scipy.stats.uniform(a, b - a) for a, b in sides]))


def _crossed(names: Names) -> Truth:
    centre, size = _first(names, [-0.5, -0.7, 0.0]), len(names)
    arms = []
    for signs, sd in (([1, 1, 1], [1.5, 1.2, 0.8]), ([1, -1, 1], [0.8, 1.3, 1.2])):
        correlation = 0.9 * np.outer(signs, signs) + 0.1 * np.eye(3)
        arms.append(Normal(centre, sd[:size], correlation[:size, :size]))
    return Mixture(arms)


_BUILDERS: dict[str, Callable[[Names], Truth]] = {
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


SHAPES = tuple(_BUILDERS)
"""The names that ``benchmark`` takes."""

# The paper's design: the grid's range for each coefficient, and the alternatives in a case.
_SIDE = (-4.5, 3.5)
_N_ALTERNATIVES = 4
# The paper does not say where its Halton points start. Dropping the origin and this many more is
# what gives its 17, 33, 67 and 163 active points.
_HALTON_SKIPPED = 9
# The first two are the paper's.
_ATTRIBUTES = {"x1": (0.0, 5.0), "x2": (-3.0, 1.0), "x3": (-2.0, 2.0)}


def _choice_sets(
    names: Names, n_cases: int, per_person: int, rng: np.random.Generator
) -> ChoiceData:
    """Draw cases of four alternatives and an outside good, with uniform attributes."""
    case, alternative = np.divmod(np.arange(n_cases * _N_ALTERNATIVES), _N_ALTERNATIVES)
    person = "person" if per_person > 1 else None
    columns = {person: case // per_person} if person else {}
    columns |= {"case": case, "alternative": alternative + 1}
    values = {name: rng.uniform(*_ATTRIBUTES[name], len(case)) for name in names}
    return ChoiceData.from_long(
        columns | values, case="case", alternative="alternative", person=person, outside_good=True
    )


def benchmark(
    shape: str, *, n_random: int = 2, n_cases: int = 1000, cases_per_person: int = 1
) -> Experiment:
    """The paper's setting, with one of the truths in ``SHAPES``.

    A logit on four alternatives and an outside good, with ``x1`` uniform on (0, 5), ``x2`` on
    (-3, 1) and ``x3`` on (-2, 2). The box is [-4.5, 3.5] on each axis, and the grid its first 250
    Halton points.

    Parameters
    ----------
    shape
        The truth: one of the names in ``SHAPES``.
    n_random
        The number of attributes, each with a random coefficient: 1, 2 or 3.
    n_cases, cases_per_person
        The number of choices in all, and how many of them each person makes.

    Returns
    -------
    Experiment
        It draws new choice sets for each replication.

    Examples
    --------
    >>> experiment = rc.simulation.benchmark("skewed", n_cases=200, cases_per_person=5)
    >>> experiment.simulate().n_people
    40
    """
    if shape not in SHAPES:
        raise SpecificationError(f"There is no shape {shape!r}. {suggest(shape, SHAPES)}")
    if whole_number("n_random", n_random, 1) > len(_ATTRIBUTES):
        raise SpecificationError(
            f"n_random must be 1, 2 or 3, not {n_random}. For more, build an Experiment."
        )
    names = tuple(_ATTRIBUTES)[:n_random]
    box = dict.fromkeys(names, _SIDE)
    per_person = whole_number("cases_per_person", cases_per_person, 1)
    return Experiment(
        model=Model(random=names),
        truth=_BUILDERS[shape](names),
        data=partial(_choice_sets, names, whole_number("n_cases", n_cases, per_person), per_person),
        box=box,
        grid=Grid.halton(box, 250),
    )


def paper_continuous(*, n_cases: int = 1000, n_points: int = 250) -> Experiment:
    """The paper's continuous design: a mixture of two normals, on its Halton grid.

    Parameters
    ----------
    n_cases
        The number of people, each of whom chooses once. The paper has 1,000 and 10,000.
    n_points
        The size of the grid. The paper has 25, 50, 100 and 250.

    Returns
    -------
    Experiment
        Pass its ``grid`` to the estimators.

    Examples
    --------
    >>> experiment = rc.simulation.paper_continuous(n_points=50)
    >>> experiment.truth.names, len(experiment.grid)
    (('x1', 'x2'), 50)
    """
    experiment = benchmark("two_normals", n_cases=n_cases)
    longer = Grid.halton(experiment.box, whole_number("n_points", n_points, 1) + _HALTON_SKIPPED)
    return replace(experiment, grid=Grid.from_points(longer.points[_HALTON_SKIPPED:]))


def paper_discrete(*, n_cases: int = 1000, n_points: int = 81) -> Experiment:
    """The paper's discrete design, on a square lattice.

    The truth is even on the points whose coordinates are both at most -0.5 or both at least -0.5.

    Parameters
    ----------
    n_cases
        The number of people, each of whom chooses once. The paper has 1,000 and 10,000.
    n_points
        The size of the grid, a square number. The paper has 25, 81 and 289.

    Returns
    -------
    Experiment
        Pass its ``grid`` to the estimators.

    Examples
    --------
    >>> experiment = rc.simulation.paper_discrete(n_points=25)
    >>> int((experiment.truth.mass(experiment.grid.points) > 0).sum())
    17
    """
    per_axis = math.isqrt(whole_number("n_points", n_points, 4))
    if per_axis**2 != n_points:
        raise SpecificationError(
            f"n_points must be a square, such as the paper's 25, 81 or 289, not {n_points}."
        )
    experiment = benchmark("two_normals", n_cases=n_cases)
    grid = Grid.uniform(experiment.box, per_axis)
    sides = np.sign(np.round(grid.values + 0.5, 9))
    return replace(experiment, truth=Discrete(grid, sides.prod(axis=1) >= 0), grid=grid)
