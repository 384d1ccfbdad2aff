"""The outcome of ``fit`` or ``compare``, as tidy tables and as JSON."""

import platform
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from rcgrid import __version__
from rcgrid.answers.classes import has_classes
from rcgrid.answers.margins import follows_terms
from rcgrid.cli.loading import Loaded
from rcgrid.cli.model_file import ModelFile, listed
from rcgrid.cli.wording import collected_warnings
from rcgrid.data.labels import composed
from rcgrid.data.table.roles import free_name
from rcgrid.errors import RcgridError, SpecificationError, suggest, warn
from rcgrid.evaluation.profile.interval import profile_interval
from rcgrid.results.comparison import Comparison
from rcgrid.results.fit import Fit
from rcgrid.results.frozen import HeldFixed
from rcgrid.results.summary import Summary
from rcgrid.spec.terms import Terms
from rcgrid.tastes.distribution import Distribution

TABLES = (
    "comparison",
    "held_out",
    "estimates",
    "quantiles",
    "weights",
    "cross_validation",
    "selection",
    "classes",
    "class_probabilities",
    "wtp",
    "elasticities",
    "profile",
)
_LEVELS = {"q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}
_LIBRARIES = ("numpy", "scipy", "pandas", "numba", "cvxpy", "pymc", "arviz", "matplotlib")


def check_report(file: ModelFile, terms: Terms) -> None:
    """Refuse a misspelt name in [report] before any time is spent on fitting."""
    report, names = file.sections.report, terms.named((*terms.random_names, *terms.fixed_names))
    columns = [name for term in terms.in_utility for name in term.columns]
    priced = [] if report.price is None else [report.price]
    numbers = [column for column in columns if column not in terms.levels]
    followed = [column for column in numbers if follows_terms(terms, column)]
    valued = terms.named(name for name in (*names, *followed) if name not in priced)
    read = sorted({name for each in report.profiled.values() for name in each.columns})
    for key, given, known, kind in (
        ("profile", read, names, "a coefficient of the model"),
        (
            "price",
            priced,
            [*names, *followed, *filter(None, [terms.model.wtp_space])],
            "a coefficient of the model",
        ),
        ("wtp", report.changes, valued, "another coefficient"),
        ("at", report.at, [*columns, "alternative"], "a column of the model"),
        (
            "elasticities",
            listed(report.elasticities),
            numbers,
            "a column of numbers in the model",
        ),
    ):
        for name in given:
            if composed(name) not in map(composed, known):
                raise SpecificationError(
                    f"In [report], {key} names {name!r}, which is not {kind}. "
                    f"{suggest(name, known)}"
                )


def unless_refused[T](what: str, compute: Callable[[], T]) -> T | None:
    """``compute()``, or a warning: an extra that cannot be had must not cost the fit."""
    try:
        return compute()
    except RcgridError as error:
        warn(f"{what} is left out. {error}")
        return None


def versions() -> dict[str, str]:
    own = {"rcgrid": __version__, "python": platform.python_version()}
    return own | {name: version(name) for name in _LIBRARIES}


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Rows as JSON can hold them: null for what is missing or infinite."""
    finite = table.replace([np.inf, -np.inf], np.nan)
    return list(finite.astype(object).where(finite.notna(), None).to_dict("records"))


@dataclass(frozen=True, kw_only=True, eq=False)
class Analysis:
    """The fits of one run, by name, and their comparison if there was one."""

    file: ModelFile
    loaded: Loaded
    fits: Mapping[str, Fit]
    comparison: Comparison | None = None

    @cached_property
    def summaries(self) -> dict[str, Summary]:
        return {name: fit.summary() for name, fit in self.fits.items()}

    @cached_property
    def notes_on_fixed(self) -> dict[str, str]:
        """For each fit whose fixed coefficients were frozen or given, what that means."""
        held = {name: HeldFixed.of(fit) for name, fit in self.fits.items()}
        return {name: each.note for name, each in held.items() if each is not None}

    @property
    def random(self) -> tuple[str, ...]:
        return next(iter(self.fits.values())).distribution.core.names

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Those of ``TABLES`` that apply, each with a first column that names the estimator."""
        tables = {}
        if self.comparison is not None:
            scores = self.comparison.summary().table.columns
            tables["comparison"] = self.comparison.table[scores].reset_index(names="estimator")
            tables["held_out"] = self.comparison.pointwise.to_series().reset_index()
        report = self.file.sections.report
        parts: dict[str, Callable[[Fit], pd.DataFrame | None]] = {
            "quantiles": lambda fit: _quantiles(fit.distribution) if self.random else None,
            "weights": lambda fit: _weights(fit) if self.random else None,
            "cross_validation": _curve,
            "selection": _selection,
            "classes": lambda fit: self._classes(fit) if has_classes(fit.core) else None,
            "class_probabilities": lambda fit: (
                self._members(fit) if has_classes(fit.core) else None
            ),
            "wtp": lambda fit: self._wtp(fit) if report.changes else None,
            "elasticities": lambda fit: self._elasticities(fit) if report.elasticities else None,
            "profile": self._profile,
        }
        estimates = {name: each.full_table for name, each in self.summaries.items()}
        tables["estimates"] = pd.concat(estimates, names=["estimator", "quantity"]).reset_index()
        for title, part in parts.items():
            made = {
                name: unless_refused(f"For {name}, the table of {title}", partial(part, fit))
                for name, fit in self.fits.items()
            }
            if any(each is not None for each in made.values()):
                stacked = pd.concat(made, names=["estimator", None])
                tables[title] = stacked.reset_index(level=0).reset_index(drop=True)
        return tables

    def moments(self) -> pd.DataFrame:
        """(estimator x statistic) The log-likelihood, and each coefficient's mean and spread."""
        rows = {}
        for name, fit in self.fits.items():
            mean, sd = fit.distribution.mean(), fit.distribution.sd()
            rows[name] = {"log-likelihood": fit.log_likelihood}
            for each in self.random:
                rows[name] |= {f"mean({each})": mean[each], f"sd({each})": sd[each]}
        return pd.DataFrame.from_dict(rows, orient="index")

    def record(self, warnings: list[str], files: list[str]) -> dict[str, Any]:
        """What ``--json`` prints."""
        record: dict[str, Any] = {"data": self.loaded.record()}
        if self.comparison is not None:
            record["comparison"] = {
                "verdict": self.comparison.verdict,
                "hold_out": self.comparison.hold_out,
                "n_held_out_cases": self.comparison.n_held_out_cases,
                "folds": self.comparison.folds,
                "scores": records(self.tables["comparison"]),
            }
        record["fits"] = {name: self._fit_record(name, fit) for name, fit in self.fits.items()}
        return record | {"warnings": warnings, "files": files, "versions": versions()}

    def _fit_record(self, name: str, fit: Fit) -> dict[str, Any]:
        scalars = {"log_likelihood": fit.log_likelihood}
        if fit.tuning is not None:
            scalars["penalty"] = fit.tuning.penalty
        record = {"estimator": fit.estimator, "converged": bool(fit.converged)}
        record |= records(pd.DataFrame([scalars]))[0]
        record |= {"draws": fit.draw_kind, "details": dict(fit.details)}
        if name in self.notes_on_fixed:
            record["note_on_fixed"] = self.notes_on_fixed[name]
        for title in (
            "estimates",
            "quantiles",
            "wtp",
            "elasticities",
            "profile",
            "selection",
            "classes",
        ):
            if (table := self.tables.get(title)) is not None:
                record[title] = records(table[table["estimator"] == name].iloc[:, 1:])
        return record

    def _wtp(self, fit: Fit) -> pd.DataFrame:
        report, parts = self.file.sections.report, []
        for attribute, change in report.changes.items():
            ratio = fit.wtp(attribute, report.price, change=change, at=report.at)
            part = _quantiles(ratio).rename(columns={"coefficient": "attribute"})
            part.insert(1, "change", change)
            parts.append(part)
        return pd.concat(parts)

    def _classes(self, fit: Fit) -> pd.DataFrame:
        report = self.file.sections.report
        table = fit.class_profile(self.loaded.data, price=report.price, at=report.at)
        return table.stack("class").rename_axis(columns=None).reset_index()

    def _members(self, fit: Fit) -> pd.DataFrame:
        table = fit.class_probabilities(self.loaded.data).add_prefix("class_")
        return table.set_axis(table.index.to_flat_index()).reset_index(names="person")

    def _profile(self, fit: Fit) -> pd.DataFrame | None:
        """One quantity that is refused does not cost the others, and a warning names its own."""
        rows = {}
        for name, expression in self.file.sections.report.profiled.items():
            what = f"For {fit.estimator}, the profile interval of {name}"
            compute = partial(profile_interval, fit, self.loaded.data, expression.evaluate)
            with collected_warnings() as doubts:
                found = unless_refused(what, compute)
            for doubt in doubts:
                warn(doubt if found is None else f"{what}: {doubt}")
            if found is not None:
                rows[name] = found
        return pd.DataFrame(rows).T.reset_index(names="quantity") if rows else None

    def _elasticities(self, fit: Fit) -> pd.DataFrame:
        by_column = {
            column: fit.elasticities(self.loaded.data, column, aggregate="mean").to_series()
            for column in listed(self.file.sections.report.elasticities)
        }
        return pd.concat(by_column, names=["column"]).rename("mean_elasticity").reset_index()


def _quantiles(distribution: Distribution) -> pd.DataFrame:
    table = distribution.quantile(list(_LEVELS.values())).set_axis(list(_LEVELS)).T
    table.insert(0, "mean", distribution.mean())
    table.insert(1, "sd", distribution.sd())
    table["share_positive"] = distribution.core.weights @ (distribution.core.points > 0)
    return table.reset_index()


def _weights(fit: Fit) -> pd.DataFrame:
    points, own = fit.distribution.points, ["estimator", "point", "weight"]
    clashes = {name: free_name(name, [*own, *points]) for name in points if name in own}
    return points.rename(columns=clashes).assign(weight=fit.distribution.weights).reset_index()


def _selection(fit: Fit) -> pd.DataFrame | None:
    return None if fit.selection is None else fit.selection.reset_index(names="size")


def _curve(fit: Fit) -> pd.DataFrame | None:
    if fit.tuning is None or fit.tuning.curve is None:
        return None
    return fit.tuning.curve.to_dataframe().reset_index()
