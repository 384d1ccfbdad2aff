"""Whether a sampler's chains agree, and are long enough, on what users read from a fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rcgrid.numerics.arrays import Floats
from rcgrid.tastes.points import Tastes

MOST_R_HAT = 1.01
LEAST_EFFECTIVE_SIZE = 400
# Fewer draws in all would hardly pass however far apart they were, so such runs are not lengthened.
LEAST_DRAWS_TO_PASS = 2 * LEAST_EFFECTIVE_SIZE
_MOST_DIVERGENT = 0.005
_KNOTS = 40


@dataclass(frozen=True)
class Convergence:
    """The worst R-hat and bulk effective size, and the quantities that have them."""

    r_hat: float
    effective_size: float
    r_hat_of: str
    effective_size_of: str

    @classmethod
    def of(cls, quantities: dict[str, Floats]) -> "Convergence":
        """From (chain, draw) arrays by name. One that is constant, up to rounding, is skipped."""
        from arviz_stats.base import array_stats

        varying = {
            name: values
            for name, values in quantities.items()
            if np.ptp(values) > 1e-12 * np.abs(values).max()
        }
        n_chains, n_draws = next(iter(quantities.values())).shape
        if n_draws < 8:
            return cls(np.nan, 0.0, *[next(iter(quantities))] * 2)
        if not varying:
            return cls(1.0, n_chains * n_draws, *[next(iter(quantities))] * 2)
        names, values = list(varying), np.array(list(varying.values()))
        # R-hat needs two chains, so a single one is compared with itself, half against half.
        halves = values[..., : n_draws // 2 * 2].reshape(len(values), 2, -1)
        with np.errstate(divide="ignore", invalid="ignore"):
            r_hats = array_stats.rhat(values if n_chains > 1 else halves)
            sizes = array_stats.ess(values)
        worst, least = np.argmax(r_hats), np.argmin(sizes)
        return cls(float(r_hats[worst]), float(sizes[least]), names[worst], names[least])

    @property
    def figures(self) -> dict[str, Any]:
        """As the fields of a fit's diagnostics."""
        return {"r_hat": self.r_hat, "effective_size": self.effective_size}

    def warnings(self, draws: int, also: str = "", tunes: bool = True) -> tuple[str, ...]:
        """What fell short and what to change, given the draws in a chain; ``also`` adds advice."""
        faults = []
        if self.r_hat > MOST_R_HAT:
            faults.append(f"R-hat is {self.r_hat:.3f} for {self.r_hat_of}, above {MOST_R_HAT}")
        if not self.effective_size >= LEAST_EFFECTIVE_SIZE:
            faults.append(
                f"the effective sample size is {self.effective_size:.0f} for "
                f"{self.effective_size_of}, below {LEAST_EFFECTIVE_SIZE}"
            )
        if not faults:
            return ()
        # R-hat settles below its limit at about three times the least effective size.
        factor = np.clip(3 * LEAST_EFFECTIVE_SIZE / np.fmax(self.effective_size, 1.0), 2, 20)
        enough = max(1000, int(np.ceil(draws * factor / 500)) * 500)
        return (
            f"The sampler did not converge: {', and '.join(faults)}. Sample for longer, as with "
            f"draws={enough}{' and a larger tune' * tunes}{also}.",
        )


def divergence_warnings(diverging: Floats | None, remedy: str) -> tuple[str, ...]:
    if diverging is None or diverging.mean() <= _MOST_DIVERGENT:
        return ()
    return (
        f"The sampler did not converge: {diverging.sum():,} of {diverging.size:,} draws diverged, "
        f"so part of the posterior may be missing. {remedy}",
    )


def watched_quantities(tastes: Tastes, terms: tuple[str, ...]) -> dict[str, Floats]:
    """(chain, draw) arrays by name, of what a posterior is judged on.

    These are the means, the standard deviations, the marginal CDFs between their 5% and 95%
    points, and the fixed coefficients, named ``terms``, if they were sampled.
    """
    draws = tastes.draws
    found: dict[str, Floats] = {}
    for label, values in (("mean", tastes.means(True)), ("sd", tastes.deviations(True))):
        found |= {f"{label}({name})": values[:, k] for k, name in enumerate(tastes.names)}
    for k, name in enumerate(tastes.names):
        knots = np.unique(tastes.points[:, k])
        levels = tastes.marginal_cdf(k, knots, False)[0]
        knots = knots[(levels >= 0.05) & (levels <= 0.95)]
        if len(knots):
            knots = knots[np.unique(np.linspace(0, len(knots) - 1, _KNOTS).round().astype(int))]
            values = tastes.marginal_cdf(k, knots, True)
            found |= {f"the CDF of {name} at {x:.6g}": values[:, i] for i, x in enumerate(knots)}
    if draws.fixed is not None:
        found |= dict(zip(terms, draws.fixed.T, strict=True))
    return {name: values.reshape(draws.shape) for name, values in found.items()}
