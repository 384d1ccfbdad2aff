"""The non-centred form of the Dirichlet, which NUTS and mass exchange can both sample.

With ``a`` the concentration over the number of points, ``G ~ Gamma(a + 1, 1)`` and
``u ~ Normal(0, 1)``, the product ``G * Phi(u)**(1 / a)`` is ``Gamma(a, 1)``, and such products,
normalised, are Dirichlet. Their logs stay finite where the weights themselves underflow.
"""

import math
from numbers import Real

import numpy as np

from rcgrid.errors import SpecificationError
from rcgrid.numerics.arrays import Floats

# The mean and standard deviation of the log of a learned concentration.
LOG_CONCENTRATION_PRIOR = (math.log(10.0), 1.0)


def check_concentration(concentration: object) -> None:
    """Refuse anything but a positive, finite number."""
    if (
        isinstance(concentration, bool)
        or not isinstance(concentration, Real)
        or not 0 < float(concentration) < math.inf
    ):
        raise SpecificationError(
            f"concentration must be a positive number, or None to learn it, not {concentration!r}."
        )


def to_log_weights(log_gamma: Floats, normal: Floats, concentration: float | Floats) -> Floats:
    """(..., n_points) The log weights that these values of the prior's variables stand for."""
    from scipy.special import log_ndtr

    shape = np.asarray(concentration)[..., None] / normal.shape[-1]
    logs = log_gamma + log_ndtr(normal) / shape
    logs -= logs.max(axis=-1, keepdims=True)
    return np.asarray(logs - np.log(np.exp(logs).sum(axis=-1, keepdims=True)))


def from_log_weights(
    log_weights: Floats, concentration: float, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draw ``log G`` and ``u`` given the weights, which do not determine them.

    The products' sum is ``Gamma(concentration)`` whatever the weights, and ``G`` exceeds its
    product by an independent standard exponential.
    """
    from scipy.special import ndtri_exp

    log_sum = math.log(rng.standard_gamma(concentration + 1.0))
    log_products = log_weights + (log_sum - rng.standard_exponential() / concentration)
    log_excess = np.log(rng.standard_exponential(len(log_weights)))
    log_uniform = -concentration / len(log_weights) * np.logaddexp(0.0, log_excess - log_products)
    return np.logaddexp(log_products, log_excess), ndtri_exp(log_uniform)
