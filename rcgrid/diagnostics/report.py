"""The theory's quantities for one fit, and what they mean in words."""

import math
import textwrap
from dataclasses import dataclass
from typing import Literal

# No two vectors of weights are further apart than this, and no two CDFs than 1.
_FARTHEST_WEIGHTS = math.sqrt(2.0)


@dataclass(frozen=True, kw_only=True, repr=False)
class Theory:
    """What ``check_theory`` found. An undefined quantity is NaN, and ``notes`` says why.

    Attributes
    ----------
    support
        ``"true"``, or ``"plugged in"`` if the fit's own weights stood in for the true ones.
    left_out, n_points, n_active
        The point that the others are measured against; R; and s, the others with true weight.
    penalty, multiplier
        mu on the theory's scale, which is the fit's penalty per row; and lambda.
    nic, neic
        The left sides of the irrepresentable conditions, which hold below 1.
    active_eigenvalue, rho, rate_terms
        The least eigenvalue on the active points, rho, and the two terms of RCDG.
    least_eigenvalue, unpenalised_eigenvalue
        xi_min(mu) and xi_min(0).
    delta, gamma, k
        The chance that the bounds fail, gamma(N, delta), and the least k, which is gamma / lambda.
    weight_bound, unpenalised_weight_bound
        Theorem 2's bound on the Euclidean error of the R - 1 weights, at mu and at 0.
    penalty_tightens
        Whether Corollary 1's condition holds, so that any penalty lowers that bound.
    cdf_bound
        Theorem 3's bound on the error of the CDF at any value.
    weight_error
        The error that Theorem 2 bounds, if the true weights were given.
    notes
        Sentences on what is undefined or only approximate here.

    Examples
    --------
    >>> data = rc.datasets.mode_canada()
    >>> fit = rc.FKRB(grid=20).fit(rc.Model(random=["time"], fixed=["cost"]), data)
    >>> rc.diagnostics.check_theory(fit, data).penalty
    0.0
    """

    support: Literal["true", "plugged in"]
    left_out: int
    n_points: int
    n_active: int
    penalty: float
    multiplier: float
    nic: float
    neic: float
    active_eigenvalue: float
    rho: float
    rate_terms: tuple[float, float]
    least_eigenvalue: float
    unpenalised_eigenvalue: float
    delta: float
    gamma: float
    k: float
    weight_bound: float
    unpenalised_weight_bound: float
    penalty_tightens: bool
    cdf_bound: float
    weight_error: float
    notes: tuple[str, ...]

    @property
    def weight_bound_is_vacuous(self) -> bool:
        """Whether any weights at all would meet Theorem 2's bound.

        Examples
        --------
        >>> data = rc.datasets.mode_canada()
        >>> fit = rc.FKRB(grid=20).fit(rc.Model(random=["time"], fixed=["cost"]), data)
        >>> bool(rc.diagnostics.check_theory(fit, data).weight_bound_is_vacuous)
        True
        """
        return self.weight_bound >= _FARTHEST_WEIGHTS

    @property
    def cdf_bound_is_vacuous(self) -> bool:
        """Whether any CDF at all would meet Theorem 3's bound.

        Examples
        --------
        >>> data = rc.datasets.mode_canada()
        >>> fit = rc.FKRB(grid=20).fit(rc.Model(random=["time"], fixed=["cost"]), data)
        >>> bool(rc.diagnostics.check_theory(fit, data).cdf_bound_is_vacuous)
        True
        """
        return self.cdf_bound >= 1

    def __repr__(self) -> str:
        weights = "vacuous: any weights are within 1.41 of the truth" * self.weight_bound_is_vacuous
        unpenalised = "vacuous" * (self.unpenalised_weight_bound >= _FARTHEST_WEIGHTS)
        cdf = "vacuous: any CDF is within 1 of the truth" * self.cdf_bound_is_vacuous
        rows = [
            ("penalty per row (mu)", self.penalty, ""),
            ("multiplier (lambda)", self.multiplier, ""),
            ("NIC", self.nic, "holds" if self.nic < 1 else "fails: it must be below 1"),
            ("NEIC", self.neic, "holds" if self.neic < 1 else "fails: it must be below 1"),
            *(
                (f"RCDG term {n}", term, "vacuous: it bounds a probability" * (term >= 1))
                for n, term in enumerate(self.rate_terms, 1)
            ),
            ("least eigenvalue", self.least_eigenvalue, ""),
            ("  without the penalty", self.unpenalised_eigenvalue, ""),
            (f"gamma (delta = {self.delta:g})", self.gamma, ""),
            ("weight bound (Theorem 2)", self.weight_bound, weights),
            ("  without the penalty", self.unpenalised_weight_bound, unpenalised),
            *([("  actual error", self.weight_error, "")] if self.support == "true" else []),
            ("CDF bound (Theorem 3)", self.cdf_bound, cdf),
        ]
        source = "the true support" if self.support == "true" else "support plugged in from the fit"
        lines = [
            f"Theory on {self.n_points:,} points, with {source}",
            f"Point {self.left_out} is left out, and {self.n_active:,} of the others are active.",
            "",
        ]
        for name, value, verdict in rows:
            shown = "undefined" if math.isnan(value) else f"{value:>9.4g}  {verdict}"
            lines.append(f"  {name:<26}{shown}".rstrip())
        effect = "lowers" if self.penalty_tightens else "does not lower"
        lines += ["", f"Corollary 1: a penalty {effect} the weight bound."]
        return "\n".join([*lines, *(textwrap.fill(note, 96) for note in self.notes)])
