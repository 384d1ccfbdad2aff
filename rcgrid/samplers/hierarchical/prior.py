"""The model's prior, for columns whose typical difference within a case is 1.

Person i's tastes are ``means[c] + shifts @ traits[i] + scales[c] * exp(tail * level) * factor @ z``
for a component c, a level of -1, 0 or 1, and a standard normal z. With ``covariance = factor @
factor.T``::

    shares      ~ Dirichlet(concentration)
    concentration ~ Gamma(concentration_shape, concentration_rate)
    centre      ~ Normal(0, location_sd)           shifts ~ Normal(0, shift_sd)
    means[c]    ~ Normal(centre, separation * covariance)
    separation  ~ InverseGamma(separation_shape, separation_scale)
    scales[c]^2 ~ InverseGamma(scale_shape, scale_shape)
    covariance  ~ InverseWishart(freedom + n_random - 1, freedom * diag(widths^2))
    widths      ~ HalfNormal(width_sd)             tail ~ Normal(0, tail_sd)
    fixed       ~ Normal(0, fixed_sd)

The covariance's prior is Huang and Wand's (2013): each standard deviation is half Student's t.
A single component has the centre for its mean, and a scale of 1. A dissimilarity, and the fixed
scale of willingness-to-pay space, are lognormal with a median of 1.
"""

from typing import NamedTuple

import numpy as np

from rcgrid.numerics.arrays import Floats

# Room for more segments than choice data can usually tell apart. With fewer, chains take longer
# to pass between the ways of using them.
MOST_COMPONENTS = 12
# Clear segments pull the concentration far below 1, and the spare components empty. Otherwise it
# stays near 2, since components that seldom get people back make the chains disagree.
_CONCENTRATION_SHAPE, _CONCENTRATION_RATE = 8.0, 4.0
# Effects on utility: wide enough for near-certain choices. A lognormal's are those of its log.
_LOCATION_SD, _LOG_LOCATION_SD = 10.0, 2.0
_WIDTH_SD, _LOG_WIDTH_SD = 2.5, 1.0
# Of a shift for one standard deviation of its trait.
_SHIFT_SD, _LOG_SHIFT_SD = 2.5, 1.0
# The least whole number for which a standard deviation's prior has a third moment.
_FREEDOM = 4.0
# Components lie about one of their own standard deviations from the centre, on each coefficient.
_SEPARATION_SHAPE, _SEPARATION_SCALE = 3.0, 2.0
# Nine components in ten have a scale between 0.7 and 1.7.
_SCALE_SHAPE = 4.0
# At a tail of 0.5 the kurtosis is about that of Student's t with 8 degrees of freedom.
_TAIL_SD = 0.4
# What turns a fixed coefficient's prior into that of a log. A dissimilarity's has a deviation of 1.
SCALE_RATE, DISSIMILARITY_RATE = _LOG_LOCATION_SD / _LOCATION_SD, 1.0 / _LOCATION_SD
_LEVEL_SHARES = (0.25, 0.5, 0.25)


class Prior(NamedTuple):
    """The constants above. Those that are arrays have one entry for each random coefficient."""

    n_components: int
    levels: Floats
    level_shares: Floats
    location_sd: Floats
    width_sd: Floats
    shift_sd: Floats
    fixed_sd: float = _LOCATION_SD
    concentration_shape: float = _CONCENTRATION_SHAPE
    concentration_rate: float = _CONCENTRATION_RATE
    freedom: float = _FREEDOM
    separation_shape: float = _SEPARATION_SHAPE
    separation_scale: float = _SEPARATION_SCALE
    scale_shape: float = _SCALE_SHAPE
    tail_sd: float = _TAIL_SD


def default_prior(signs: Floats, components: int | None, heavy_tails: bool) -> Prior:
    """The prior for these signs, and for this many components, or a number to be learned."""
    logged = signs != 0
    return Prior(
        n_components=MOST_COMPONENTS if components is None else int(components),
        levels=np.array([-1.0, 0.0, 1.0] if heavy_tails else [0.0]),
        level_shares=np.array(_LEVEL_SHARES if heavy_tails else [1.0]),
        location_sd=np.where(logged, _LOG_LOCATION_SD, _LOCATION_SD),
        width_sd=np.where(logged, _LOG_WIDTH_SD, _WIDTH_SD),
        shift_sd=np.where(logged, _LOG_SHIFT_SD, _SHIFT_SD),
    )
