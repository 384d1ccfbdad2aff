"""The shapes that a normal can be turned into."""

from collections.abc import Mapping, Sequence

import numpy as np

from rcgrid.errors import SpecificationError, suggest
from rcgrid.numerics.arrays import Floats, Ints

SHAPES = ("normal", "lognormal", "negative_lognormal", "uniform", "triangular")
SIGNS = {"lognormal": 1.0, "negative_lognormal": -1.0}
# A lognormal is cut off here, where its products with columns still do not overflow.
_LARGEST_LOG = 300.0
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


def codes_of(shapes: Sequence[str]) -> Ints:
    """(n_random,) Each shape's position in ``SHAPES``, for compiled code."""
    return np.array([SHAPES.index(shape) if shape in SHAPES else 0 for shape in shapes], np.int64)


def shaped(normal: Floats, shapes: Sequence[str]) -> Floats:
    """``standardise`` for (..., n_random, n_nodes) nodes, which are left as they are."""
    if not set(shapes) & set(BOUNDED):
        return normal
    return standardise(normal.copy().swapaxes(-1, -2), shapes).swapaxes(-1, -2)


def shaped_slopes(normal: Floats, shapes: Sequence[str]) -> Floats | float:
    """The derivative of ``shaped``."""
    from scipy.special import ndtr

    if not set(shapes) & set(BOUNDED):
        return 1.0
    slopes = np.ones_like(normal)
    for k, shape in enumerate(shapes):
        if shape in BOUNDED:
            z = normal[..., k, :]
            density = np.exp(-0.5 * z**2) / np.sqrt(2 * np.pi)
            inward = 0.5 if shape == "uniform" else np.sqrt(2 * ndtr(-np.abs(z)) + 1e-300)
            slopes[..., k, :] = density / inward
    return slopes


def coefficients(normal: Floats, means: Floats, factors: Floats, shapes: Sequence[str]) -> Floats:
    """What (..., n_random, n_nodes) standard normals stand for, under (..., n_random) means."""
    values = factors @ shaped(normal, shapes)
    values += means[..., None]
    for k, shape in enumerate(shapes):
        if shape in SIGNS:
            values[..., k, :] = SIGNS[shape] * np.exp(np.minimum(values[..., k, :], _LARGEST_LOG))
    return values
