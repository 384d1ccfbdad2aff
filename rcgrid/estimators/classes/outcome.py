"""From the best maximum for a number of classes to its parameters, tastes and fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from rcgrid.estimators.asymptotics import Asymptotics, criteria
from rcgrid.estimators.classes.search import Maximum
from rcgrid.estimators.workspace import Workspace
from rcgrid.numerics.arrays import Floats
from rcgrid.postestimation.classes import in_class
from rcgrid.results.diagnostics import FitDiagnostics
from rcgrid.results.fit import Fit
from rcgrid.tastes.classes import LatentClasses, class_shares
from rcgrid.tastes.draws import Draws


@dataclass(frozen=True, eq=False)
class BestMaximum:
    """The best maximum, and how many of the starts reached it."""

    workspace: Workspace
    maximum: Maximum
    starts: int
    agreed: int

    @property
    def n_classes(self) -> int:
        return len(self.maximum.place.surface.held)

    @cached_property
    def names(self) -> list[str]:
        """Of the parameters."""
        terms, is_free = self.workspace.terms, self.maximum.place.surface.is_free
        odds = ["log_odds", *(f"log_odds({term.name})" for term in terms.traits.terms)]
        return [
            *terms.fixed_names,
            *(in_class(terms.random_names[k], c) for c, k in np.argwhere(is_free)),
            *(in_class(name, c) for c in range(1, self.n_classes) for name in odds),
        ]

    @cached_property
    def row(self) -> dict[str, float]:
        """Of ``fit.selection``."""
        return criteria(self.maximum.place.value, len(self.names), self.workspace.design.layout) | {
            "entropy": self.maximum.entropy,
            "starts": self.starts,
            "starts_agreed": self.agreed,
            "converged": not self.maximum.failures(self.names),
        }

    def fit(self, rivals: Sequence["BestMaximum"], seed: int | None) -> Fit:
        """The fit, with the table of all that were tried. Without a seed it has no draws."""
        maximum, design = self.maximum, self.workspace.design
        errors = Asymptotics.of(maximum.optimum, design.layout, ties_cases=self.n_classes > 1)
        slopes = self._reported(np.eye(len(self.names)))
        parameters = errors.table(self.names, maximum.place.vector @ slopes, slopes)
        parameters.loc[maximum.infinite, ["std_error", "robust_std_error"]] = np.nan
        tastes = self._tastes(None if seed is None else errors.draws(seed, matched=True))
        failures = maximum.failures(self.names)
        shares = ", ".join(f"{share:.1%}" for share in tastes.weights)
        details = {"classes": f"{self.n_classes}, with shares of {shares}"}
        if len(rivals) > 1:
            is_last = self is rivals[-1]
            details["chosen"] = "by BIC" + ", which more classes may lower further" * is_last
        if failures and (sound := [each for each in rivals if each.row["converged"]]):
            best = min(sound, key=lambda each: each.row["bic"])
            hint = f"Of those that converged, classes={best.n_classes} is the best by BIC."
            failures = (*failures[:-1], f"{failures[-1]} {hint}")
        for each in rivals:
            details[f"with {each.n_classes} class{'es' * (each.n_classes > 1)}"] = each.words
        return self.workspace.result_of(
            tastes,
            log_likelihood=maximum.place.value,
            converged=not failures,
            warnings=(*failures, *self._lone_start(), *errors.warnings),
            details=details,
            diagnostics=FitDiagnostics(
                covariance=errors.kind, starts=self.starts, starts_agreed=self.agreed
            ),
            parameters=parameters,
            _covariances=errors.covariances(slopes),
            selection=pd.DataFrame(
                [each.row for each in rivals],
                index=pd.Index([each.n_classes for each in rivals], name="classes"),
            ),
        )

    @property
    def words(self) -> str:
        row = self.row
        words = f"BIC {row['bic']:.1f}, AIC {row['aic']:.1f}"
        if self.n_classes > 1:
            words += f", entropy {row['entropy']:.2f}, {self.agreed} of {self.starts} starts agreed"
        return words + ", not converged" * (not row["converged"])

    def _lone_start(self) -> tuple[str, ...]:
        if self.agreed > 1 or self.n_classes == 1:
            return ()
        return (
            f"Only one start of {self.starts} reached this log-likelihood, so there may be a "
            f"better one. Raise starts, as in starts={max(4 * self.starts, 20)}, or use fewer "
            "classes.",
        )

    def _in_own_units(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        """The points, the log-odds and the fixed coefficients, from (n, ...) ``by_class``."""
        people = self.maximum.place.surface.people
        values = values / np.append(people.scales, people.trait_scales)
        points, fixed, log_odds = np.split(values, [people.n_random, len(people.scales)], axis=2)
        return points.copy(), log_odds.copy(), fixed[:, 0].copy()

    def _reported(self, vectors: Floats) -> Floats:
        """Each row as it is reported, with the log-odds of someone whose traits are all 0."""
        surface = self.maximum.place.surface
        points, log_odds, fixed = self._in_own_units(surface.by_class(vectors))
        log_odds[..., 0] -= log_odds[..., 1:] @ np.array(self.workspace.terms.traits.centres)
        odds = log_odds[:, 1:].reshape(len(vectors), -1)
        return np.hstack([fixed, points[:, surface.is_free], odds])

    def _tastes(self, vectors: Floats | None) -> LatentClasses:
        place, design = self.maximum.place, self.workspace.design
        every = place.vector[None] if vectors is None else np.vstack([place.vector, vectors])
        points, log_odds, fixed = self._in_own_units(place.surface.by_class(every))
        shares = class_shares(log_odds, design.traits, design.layout.weights)
        draws = Draws()
        if vectors is not None:
            draws = Draws(
                kind="asymptotic",
                shape=(1, len(vectors)),
                points=points[1:],
                weights=shares[1:],
                log_odds=log_odds[1:],
                fixed=fixed[1:] if design.fixed else None,
            )
        return LatentClasses(
            names=design.random,
            points=points[0],
            weights=shares[0],
            log_odds=log_odds[0],
            fixed=fixed[0],
            draws=draws,
        )
