"""The shapes that a normal can be turned into."""

from collections.abc import Mapping, Sequence

import numpy as np

from rcgrid.errors import SpecificationError, suggest
from rcgrid.numerics.arrays import Floats

SHAPES = ("normal", "lognormal", "negative_lognormal", "uniform", "triangular")
SIGNS = {"lognormal": 1.0, "negative_lognormal": -1.0}
BOUNDED = ("uniform", "triangular")


def check_shapes(distributions: Mapping[str, str] | None) -> None:
    if not isinstance(distributions, Mapping | None):
        raise SpecificationError(
            'distributions must be a mapping, as in {"cost": "negative_lognormal"}.'
        )
    for name, shape in (distributions or {}).items():
        if shape not in SHAPES:
            raise SpecificationError(
                f"{shape!r}, given for {name!r}, is not a distribution. {suggest(shape, SHAPES)}"
            )


def signs_of(shapes: Sequence[str]) -> Floats:
    """(n_random,) 1 or -1 where the coefficient is that sign times an exponential, else 0."""
    return np.array([SIGNS.get(shape, 0.0) for shape in shapes])


def standardise(normal: Floats, shapes: Sequence[str]) -> Floats:
    """Turn standard normal nodes (..., n_random) into each shape's own, in place."""
    from scipy.special import ndtr

    for k, shape in enumerate(shapes):
        if shape in BOUNDED:
            tail = 2 * ndtr(-np.abs(normal[..., k]))
            inward = tail if shape == "uniform" else np.sqrt(tail)
            normal[..., k] = np.sign(normal[..., k]) * (1 - inward)
    return normal
