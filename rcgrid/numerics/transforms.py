"""The shapes of a random coefficient, each a transform of a normal.

A coefficient is ``value(mean + factor @ node(z))`` for standard normal ``z``, and the argument of
``value`` is its *latent* variable. Only this file and the dispatch in ``logit/loops.py`` know a
shape by name. Everything else asks its ``Transform``.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import ClassVar, NamedTuple

import numpy as np

from rcgrid.errors import SpecificationError, suggest
from rcgrid.numerics.arrays import Floats

# A lognormal is cut off here, where its products with columns still do not overflow.
_LARGEST_LOG = 300.0
_LEGENDRE_NODES, _LEGENDRE_WEIGHTS = np.polynomial.legendre.leggauss(40)


class ParameterKind(NamedTuple):
    """What parameters have in common, such as all those named ``sd(...)``.

    Attributes
    ----------
    prefix, heading
        What is written before the coefficients in the name, if anything; and above them in a table.
    bounds, null
        The values that one can take, and the one that it is tested against.
    """

    prefix: str
    heading: str
    bounds: tuple[float, float] = (-np.inf, np.inf)
    null: float = 0.0


COEFFICIENT = ParameterKind("", "Mean over people")
DEVIATION = ParameterKind("sd", "Standard deviation over people", (0.0, np.inf))


class Latent(NamedTuple):
    """The mean and the variance of a latent variable, in each of some draws."""

    mean: Floats
    variance: Floats


@dataclass(frozen=True)
class Transform:
    """The normal. Each other shape is a subclass that says how it differs.

    Attributes
    ----------
    code
        Its number in the compiled dispatch.
    sign
        1 or -1 if the coefficient never has the other sign, and otherwise 0.
    location, spread
        The kinds of its two parameters.
    is_linear, is_logged
        Whether the latent variable is the coefficient itself, or the log of its size. Traits shift
        the latent variable, so they then add to the coefficient or multiply it.
    is_smooth
        Whether the slope is continuous. If not, a simulated likelihood has kinks.
    reaches_zero
        Whether some people's coefficient is 0 or beyond, whatever the parameters.
    why_no_mixture
        Why the hierarchical sampler cannot take it, to follow "it mixes normals, ".
    """

    name: str
    code: int
    sign: float = 0.0

    location: ClassVar[ParameterKind] = COEFFICIENT
    spread: ClassVar[ParameterKind | None] = DEVIATION
    node_variance: ClassVar[float] = 1.0
    is_linear: ClassVar[bool] = True
    is_logged: ClassVar[bool] = False
    is_smooth: ClassVar[bool] = True
    can_correlate: ClassVar[bool] = True
    reaches_zero: ClassVar[bool] = True
    why_no_mixture: ClassVar[str | None] = None

    @property
    def negated(self) -> "Transform":
        """The shape of minus the coefficient."""
        return next(x for x in TRANSFORMS.values() if (type(x), x.sign) == (type(self), -self.sign))

    def node(self, normal: Floats) -> Floats:
        """The standard node at the same quantile as a standard normal one."""
        return normal

    def node_slope(self, normal: Floats) -> Floats | float:
        return 1.0

    def node_cdf(self, node: Floats) -> Floats:
        return _normal_cdf(node)

    def value(self, latent: Floats) -> Floats:
        return latent

    def slope(self, value: Floats) -> Floats | float:
        """The derivative of ``value``, where it has this result."""
        return 1.0

    def shifted(self, latent: Floats, shift: Floats) -> Floats:
        return self.value(latent + shift)

    def start(self, plain: float) -> tuple[float, float]:
        """A latent mean and deviation to search from, given a plain logit's scaled coefficient."""
        return plain, float(np.clip(0.5 * abs(plain), 0.3, 3.0))

    def mean(self, latent: Latent) -> Floats:
        return latent.mean

    def mean_slope(self, latent: Latent) -> Floats | float:
        return 1.0

    def covariance(self, own: Latent, other: "Transform", its: Latent, between: Floats) -> Floats:
        """With another coefficient, from that ``between`` their latent variables.

        A linear shape answers for any other, by Stein's lemma, and a logged one for all the rest.
        Any other is asked only about its own class.
        """
        return between * other.mean_slope(its)

    def reciprocal_moment(self, latent: Latent, power: int) -> Floats | None:
        """The mean of 1 over the coefficient, or over its square; None if there never is one."""
        return None

    def cdf(self, limits: Floats, means: Floats, spreads: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            nodes = self._node_at(limits, means, spreads)
        # With no spread and a limit at the mean, everyone is at or below it.
        return self.node_cdf(np.where(np.isnan(nodes), np.inf, nodes))

    def _node_at(self, limits: Floats, means: Floats, spreads: Floats) -> Floats:
        """The standard node that has as many people below it as each limit has."""
        return (limits - means) / spreads


class _Point(Transform):
    spread, node_variance = None, 0.0
    can_correlate = reaches_zero = False


class _Lognormal(Transform):
    location = ParameterKind("log_mean", "Mean of the log")
    spread = ParameterKind("log_sd", "Standard deviation of the log", DEVIATION.bounds)
    is_linear, is_logged, reaches_zero = False, True, False

    def value(self, latent: Floats) -> Floats:
        return self.sign * np.exp(np.minimum(latent, _LARGEST_LOG))

    def slope(self, value: Floats) -> Floats:
        return value

    def shifted(self, latent: Floats, shift: Floats) -> Floats:
        # This takes an exponential for each point and each person, and not for each pair.
        return self.value(latent) * np.exp(shift)

    def start(self, plain: float) -> tuple[float, float]:
        return np.log(max(self.sign * plain, 0.1)), 0.5

    def mean(self, latent: Latent) -> Floats:
        return self.sign * np.exp(latent.mean + latent.variance / 2)

    mean_slope = mean

    def covariance(self, own: Latent, other: Transform, its: Latent, between: Floats) -> Floats:
        # Weighting people by an exponential moves the means of the latent variables.
        if other.is_logged:
            return self.mean(own) * other.mean(its) * np.expm1(between)
        moved = Latent(its.mean + between, its.variance)
        return self.mean(own) * (other.mean(moved) - other.mean(its))

    def reciprocal_moment(self, latent: Latent, power: int) -> Floats:
        return self.sign**power * np.exp(power * (power * latent.variance / 2 - latent.mean))

    def _node_at(self, limits: Floats, means: Floats, spreads: Floats) -> Floats:
        return self.sign * (np.log(np.maximum(self.sign * limits, 0.0)) - means) / spreads


class _Uniform(Transform):
    spread = ParameterKind("half_width", "Half-width", DEVIATION.bounds)
    node_variance = 1 / 3
    can_correlate = reaches_zero = False
    why_no_mixture = "which have no bounds"

    def node(self, normal: Floats) -> Floats:
        return np.asarray(np.sign(normal) * (1 - _both_tails(normal)))

    def node_slope(self, normal: Floats) -> Floats:
        return 2 * _normal_density(normal)

    def node_cdf(self, node: Floats) -> Floats:
        return np.asarray((1 + node.clip(-1, 1)) / 2)

    def reciprocal_moment(self, latent: Latent, power: int) -> Floats:
        """If it spans zero the mean is the principal value, and the square has none."""
        r = np.maximum(np.sqrt(latent.variance / self.node_variance) / np.abs(latent.mean), 1e-4)
        first, second = self._reciprocals(r, np.log1p(r), np.log1p(np.where(r < 1, -r, r - 2)))
        return (first if power == 1 else np.where(r < 1, second, np.inf)) / latent.mean**power

    def _reciprocals(self, r: Floats, up: Floats, down: Floats) -> tuple[Floats, Floats]:
        """Both moments at a mean of 1 and a half-width ``r``, given the logs of the two ends."""
        return (up - down) / (2 * r), 1 / (1 - r**2)


class _Triangular(_Uniform):
    node_variance = 1 / 6

    def node(self, normal: Floats) -> Floats:
        return np.asarray(np.sign(normal) * (1 - np.sqrt(_both_tails(normal))))

    def node_slope(self, normal: Floats) -> Floats:
        return _normal_density(normal) / np.sqrt(_both_tails(normal) + 1e-300)

    def node_cdf(self, node: Floats) -> Floats:
        node = node.clip(-1, 1)
        return 0.5 + node - node * np.abs(node) / 2

    def _reciprocals(self, r: Floats, up: Floats, down: Floats) -> tuple[Floats, Floats]:
        return ((1 + r) * up + (1 - r) * down) / r**2, -(up + down) / r**2


class _Censored(Transform):
    """A normal whose values of the other sign become 0 (Train and Sonnier, 2005)."""

    location = ParameterKind("latent_mean", "Mean before censoring")
    spread = ParameterKind("latent_sd", "Standard deviation before censoring", DEVIATION.bounds)
    is_linear = is_smooth = False
    why_no_mixture = "by moves that need every coefficient to have a slope"

    def value(self, latent: Floats) -> Floats:
        return np.where(self.sign * latent <= 0, 0.0, latent)

    def slope(self, value: Floats) -> Floats:
        return np.where(value == 0, 0.0, 1.0)

    def start(self, plain: float) -> tuple[float, float]:
        return super().start(self.sign * max(self.sign * plain, 0.1))

    def mean(self, latent: Latent) -> Floats:
        edge = self.sign * np.sqrt(latent.variance) * _normal_density(self._depth(latent))
        return np.asarray(latent.mean * self.mean_slope(latent) + edge)

    def mean_slope(self, latent: Latent) -> Floats:
        return _normal_cdf(self._depth(latent))

    def covariance(self, own: Latent, other: Transform, its: Latent, between: Floats) -> Floats:
        """By Price's theorem, as an integral over the angle whose sine is the correlation.

        It is exact to about 1e-9. The closed form in the bivariate normal CDF subtracts the product
        of the means, and so loses every digit when a spread is small.
        """
        assert isinstance(other, _Censored)
        spreads = self.sign * other.sign * np.sqrt(own.variance * its.variance)
        correlation = np.clip(between / np.where(spreads == 0, 1.0, spreads), -1.0, 1.0)
        a, b, widest = self._depth(own), _Censored._depth(other, its), np.arcsin(correlation)
        angles = (_LEGENDRE_NODES[:, None] + 1) / 2 * widest
        densities = np.exp(-0.5 * (a**2 + ((b - a * np.sin(angles)) / np.cos(angles)) ** 2))
        rest = _LEGENDRE_WEIGHTS @ ((correlation - np.sin(angles)) * densities) * widest / 4 / np.pi
        return np.asarray(between * _normal_cdf(a) * _normal_cdf(b) + spreads * rest)

    def _depth(self, latent: Latent) -> Floats:
        """How many deviations the mean lies on the side that is kept. None are left beyond 40."""
        spread = np.sqrt(np.maximum(latent.variance, 1e-300))
        return np.asarray(np.clip(self.sign * latent.mean / spread, -40.0, 40.0))

    def _node_at(self, limits: Floats, means: Floats, spreads: Floats) -> Floats:
        is_beyond = limits < 0 if self.sign > 0 else limits >= 0
        return (np.where(is_beyond, -self.sign * np.inf, limits) - means) / spreads


# Every coefficient's shape by default, a scale's, and that of one which is the same for everyone.
NORMAL, LOGNORMAL, POINT = Transform("normal", 0), _Lognormal("lognormal", 1, 1), _Point("point", 0)
_OFFERED = (
    NORMAL,
    LOGNORMAL,
    _Lognormal("negative_lognormal", 2, -1),
    _Uniform("uniform", 3),
    _Triangular("triangular", 4),
    _Censored("censored", 5, 1),
    _Censored("negative_censored", 6, -1),
)
SHAPES = tuple(each.name for each in _OFFERED)
TRANSFORMS = {each.name: each for each in (*_OFFERED, POINT)}


class Transforms(tuple[Transform, ...]):
    """Those of some coefficients. Arrays of nodes are (..., n_random, n_nodes)."""

    @staticmethod
    def of(shapes: Sequence[str]) -> "Transforms":
        return Transforms(TRANSFORMS[shape] for shape in shapes)

    def __init__(self, transforms: Iterable[Transform]) -> None:
        self.codes = np.array([each.code for each in self], dtype=np.int64)
        self.is_linear = np.array([each.is_linear for each in self], dtype=bool)
        self.is_logged = np.array([each.is_logged for each in self], dtype=bool)
        self.log_signs: Floats = np.array([x.sign if x.is_logged else 0.0 for x in self], float)
        self.is_smooth = all(each.is_smooth for each in self)
        self._curved = [(k, each) for k, each in enumerate(self) if not each.is_linear]
        self._has_own_nodes = any(each.node_variance != 1 for each in self)

    def nodes(self, normal: Floats) -> Floats:
        """Each shape's standard nodes, from standard normal ones, which are left as they are."""
        if not self._has_own_nodes:
            return normal
        return np.stack([each.node(normal[..., k, :]) for k, each in enumerate(self)], axis=-2)

    def node_slopes(self, normal: Floats) -> Floats | float:
        if not self._has_own_nodes:
            return 1.0
        slopes = np.empty_like(normal)
        for k, each in enumerate(self):
            slopes[..., k, :] = each.node_slope(normal[..., k, :])
        return slopes

    def latent(self, normal: Floats, means: Floats, factors: Floats) -> Floats:
        """At standard normal nodes, under (..., n_random) means and their factors."""
        latent = factors @ self.nodes(normal)
        latent += means[..., None]
        return latent

    def values(self, latent: Floats) -> Floats:
        """The coefficients, which overwrite the latent variables."""
        for k, each in self._curved:
            latent[..., k, :] = each.value(latent[..., k, :])
        return latent

    def chain(self, slopes: Floats, values: Floats) -> Floats:
        """Derivatives by the latent variables, which overwrite those by the coefficients."""
        for k, each in self._curved:
            slopes[..., k, :] *= each.slope(values[..., k, :])
        return slopes

    def moments(self, means: Floats, covariances: Floats) -> tuple[Floats, Floats]:
        """The coefficients' means and covariances in each draw, from the latent variables'."""
        latent = [Latent(means[:, k], covariances[:, k, k]) for k in range(len(self))]
        means, found = means.copy(), covariances.copy()
        for k, each in self._curved:
            means[:, k] = each.mean(latent[k])
        simplest_first = np.lexsort((~self.is_logged, ~self.is_linear))
        for k, m in combinations_with_replacement(simplest_first, 2):
            if not self[m].is_linear:
                both = self[k].covariance(latent[k], self[m], latent[m], covariances[:, k, m])
                found[:, k, m] = found[:, m, k] = both
        return means, found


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


def standardise(normal: Floats, shapes: Sequence[str]) -> Floats:
    """Turn standard normal nodes (..., n_nodes, n_random) into each shape's own, in place."""
    for k, shape in enumerate(shapes):
        normal[..., k] = TRANSFORMS[shape].node(normal[..., k])
    return normal


def _normal_density(z: Floats) -> Floats:
    return np.asarray(np.exp(-0.5 * z**2) / np.sqrt(2 * np.pi))


def _normal_cdf(z: Floats) -> Floats:
    from scipy.special import ndtr

    return np.asarray(ndtr(z))


def _both_tails(z: Floats) -> Floats:
    return 2 * _normal_cdf(-np.abs(z))
