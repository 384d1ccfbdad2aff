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
from rcgrid.results.diagnostics import FitDiagnostics
from rcgrid.results.fit import Fit
from rcgrid.results.parameters import Parameter, ParameterTable, names_of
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
        return len(self.maximum.evaluation.likelihood.held)

    @cached_property
    def _table(self) -> ParameterTable:
        return ParameterTable(self.workspace.terms, self.n_classes)

    @cached_property
    def parameters(self) -> list[Parameter]:
        table, by_class = self._table, self._table.by_class
        free = np.argwhere(self.maximum.evaluation.likelihood.is_free)
        return [
            *table.fixed,
            *(table.in_class(by_class[k], c) for c, k in free),
            *(table.in_class(x, c) for c in range(1, self.n_classes) for x in table.log_odds),
        ]

    @cached_property
    def failures(self) -> tuple[str, ...]:
        return self.maximum.failures(names_of(self.parameters))

    @cached_property
    def row(self) -> dict[str, float]:
        """Of ``fit.selection``."""
        layout = self.workspace.design.layout
        return criteria(self.maximum.evaluation.value, len(self.parameters), layout) | {
            "entropy": self.maximum.entropy,
            "starts": self.starts,
            "starts_agreed": self.agreed,
            "converged": not self.failures,
        }

    def fit(self, rivals: Sequence["BestMaximum"], seed: int | None) -> Fit:
        """The fit, with the table of all that were tried. Without a seed it has no draws."""
        maximum, failures = self.maximum, self.failures
        errors = Asymptotics.of(self.workspace, maximum.optimum, ties_cases=self.n_classes > 1)
        # What is reported is linear in the vector.
        units = self._in_own_units(np.eye(len(self.parameters)))
        slopes = self._table.of_classes(self.parameters, *units)
        tastes = self._tastes(None if seed is None else errors.draws(seed, matched=True))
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
        counts = pd.Index([each.n_classes for each in rivals], name="classes")
        return errors.fit(
            tastes,
            pd.Series(maximum.evaluation.vector @ slopes, names_of(self.parameters)),
            slopes,
            maximum.infinite,
            FitDiagnostics(starts=self.starts, starts_agreed=self.agreed),
            failures,
            self._lone_start(),
            log_likelihood=maximum.evaluation.value,
            details=details,
            selection=pd.DataFrame([each.row for each in rivals], index=counts),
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

    def _in_own_units(self, vectors: Floats) -> tuple[Floats, Floats, Floats]:
        """The fixed coefficients, the points and the log-odds at (n, n_parameters) vectors."""
        likelihood, people = (
            self.maximum.evaluation.likelihood,
            self.maximum.evaluation.likelihood.people,
        )
        values = likelihood.by_class(vectors) / np.append(people.scales, people.trait_scales)
        points, fixed, log_odds = np.split(values, [people.n_random, len(people.scales)], axis=2)
        return fixed[:, 0].copy(), points.copy(), log_odds.copy()

    def _tastes(self, vectors: Floats | None) -> LatentClasses:
        evaluation, design = self.maximum.evaluation, self.workspace.design
        every = (
            evaluation.vector[None] if vectors is None else np.vstack([evaluation.vector, vectors])
        )
        fixed, points, log_odds = self._in_own_units(every)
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
