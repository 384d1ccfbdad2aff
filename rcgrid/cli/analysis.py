"""The outcome of ``fit`` or ``compare``, as tidy tables and as JSON."""

import platform
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from rcgrid import __version__
from rcgrid.cli.implications import ByFit, Implications, for_each, unless_refused
from rcgrid.cli.loading import Loaded
from rcgrid.cli.model_file import ModelFile
from rcgrid.data.table.roles import free_name
from rcgrid.errors import warn
from rcgrid.evaluation.likelihood_ratio import likelihood_ratio
from rcgrid.evaluation.profile.interval import profile_interval
from rcgrid.postestimation.classes import has_classes
from rcgrid.postestimation.levels import REFERENCE, in_place, paid_for
from rcgrid.results.comparison import Comparison
from rcgrid.results.estimates import error_kind, estimates_table
from rcgrid.results.fit import Fit
from rcgrid.results.frozen import HeldFixed
from rcgrid.results.uncertainty import moments_of
from rcgrid.study.wording import collected_warnings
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
# These are written only for a file that asks, so their names cannot clash with a user's own files.
OPTIONAL_TABLES = (
    *("wtp_table", "scenarios", "likelihood_ratio"),
    *("statistics", "covariance", "importance", "part_worths"),
)
_LEVELS = {"q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}
_LIBRARIES = ("numpy", "scipy", "pandas", "numba", "cvxpy", "pymc", "arviz", "matplotlib")


def optional_tables(file: ModelFile) -> list[str]:
    """Those of ``OPTIONAL_TABLES`` that this file can lead to."""
    report = file.sections.report
    is_priced = report.price or any(each.section.wtp_space for each in file.variants.values())
    wanted: dict[str, object] = {"wtp_table": is_priced, "scenarios": file.scenarios}
    wanted["likelihood_ratio"] = file.sections.compare.likelihood_ratio
    return [name for name in OPTIONAL_TABLES if wanted.get(name, "csv" in report.tables)]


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
    def implications(self) -> Implications:
        return Implications(self.file, self.loaded.data, self.fits)

    @cached_property
    def notes_on_fixed(self) -> dict[str, str]:
        """For each fit whose fixed coefficients were frozen or given, what that means."""
        held = {name: HeldFixed.of(fit) for name, fit in self.fits.items()}
        return {name: each.note for name, each in held.items() if each is not None}

    @property
    def random(self) -> tuple[str, ...]:
        names = (name for fit in self.fits.values() for name in fit.distribution.core.names)
        return tuple(dict.fromkeys(names))

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """All that apply. As a rule the first column names the estimator."""
        tables, implied = {}, self.implications
        if self.comparison is not None:
            scores = self.comparison.summary().table.columns
            tables["comparison"] = self.comparison.table[scores].reset_index(names="estimator")
            tables["held_out"] = self.comparison.pointwise.to_series().reset_index()
            if tests := self._tests():
                tables["likelihood_ratio"] = pd.DataFrame(tests)
        parts: dict[str, Callable[[Fit], pd.DataFrame | None]] = {
            "estimates": self._estimates,
            "statistics": lambda fit: fit.statistics.rename("value").reset_index(),
            "covariance": _covariance if "csv" in implied.settings.tables else lambda _: None,
            "quantiles": _spreads,
            "weights": _weights,
            "cross_validation": _curve,
            "selection": _selection,
            "class_probabilities": self._members,
            "wtp": self._wtp,
            "profile": self._profile,
        }
        made = {x: for_each(self.fits, f"The table of {x}", part) for x, part in parts.items()}
        for title, own in (
            ("wtp_table", implied.wtp),
            ("importance", implied.importance),
            ("part_worths", implied.part_worths),
        ):
            made[title] = {name: each.reset_index() for name, each in own.items()}
        made["classes"] = {n: x.stack("class").reset_index() for n, x in implied.classes.items()}
        made["scenarios"] = self._by_fit(implied.scenarios, ["scenario", "quantity", "alternative"])
        responses = self._by_fit(implied.elasticities, ["column", "changed", "responding"])
        made["elasticities"] = {
            name: each.rename(columns={"estimate": "mean_elasticity"})
            for name, each in responses.items()
        }
        for title, own in made.items():
            if own:
                stacked = pd.concat(own, names=["estimator", None]).rename_axis(columns=None)
                tables[title] = stacked.reset_index(level=0).reset_index(drop=True)
        return tables

    def _by_fit(self, tables: Mapping[str, ByFit], levels: list[str]) -> ByFit:
        """Each fit's tables as one."""
        own = {fit: {k: x[fit] for k, x in tables.items() if fit in x} for fit in self.fits}
        return {n: pd.concat(x).rename_axis(levels).reset_index() for n, x in own.items() if x}

    def moments(self) -> pd.DataFrame:
        """(estimator x statistic) The log-likelihood, and each coefficient's mean and spread."""
        rows = {}
        for name, fit in self.fits.items():
            mean, sd = fit.distribution.mean(), fit.distribution.sd()
            rows[name] = {"log-likelihood": fit.log_likelihood}
            for each in mean.index:
                rows[name] |= {f"mean({each})": mean[each], f"sd({each})": sd[each]}
        return pd.DataFrame.from_dict(rows, orient="index")

    def record(self, warnings: list[str], files: list[str]) -> dict[str, Any]:
        """What ``--json`` prints."""
        record: dict[str, Any] = {"data": self.loaded.record()}
        record["prob"] = self.implications.settings.prob
        if self.comparison is not None:
            record["comparison"] = {
                "verdict": self.comparison.verdict,
                "hold_out": self.comparison.hold_out,
                "n_held_out_cases": self.comparison.n_held_out_cases,
                "folds": self.comparison.folds,
                "scores": records(self.tables["comparison"]),
            }
        if "likelihood_ratio" in self.tables:
            record["likelihood_ratio"] = records(self.tables["likelihood_ratio"])
        record["fits"] = {name: self._fit_record(name, fit) for name, fit in self.fits.items()}
        return record | {"warnings": warnings, "files": files, "versions": versions()}

    def _fit_record(self, name: str, fit: Fit) -> dict[str, Any]:
        scalars = {"log_likelihood": fit.log_likelihood}
        if fit.tuning is not None:
            scalars["penalty"] = fit.tuning.penalty
        record = {"estimator": fit.estimator, "converged": bool(fit.converged)}
        record |= records(pd.DataFrame([scalars]))[0]
        record |= {"draws": fit.draw_kind, "details": dict(fit.details)}
        record["statistics"] = records(fit.statistics.to_frame().T)[0]
        record["errors"] = error_kind(fit)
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
            "wtp_table",
            "importance",
            "part_worths",
            "scenarios",
        ):
            if (table := self.tables.get(title)) is not None:
                record[title] = records(table[table["estimator"] == name].iloc[:, 1:])
        return record

    def _estimates(self, fit: Fit) -> pd.DataFrame:
        """The summary's table, with the tests of its rows."""
        prob = self.implications.settings.prob
        table = fit.summary(prob).full_table
        tests = (
            fit.table(prob)
            if fit.wald_table is not None
            else estimates_table(fit, moments_of(fit), prob)
        )
        tested = table.assign(z=tests["z"], p=tests["p"]) if tests["z"].notna().any() else table
        return tested.reset_index(names="quantity")

    def _tests(self) -> list[dict[str, Any]]:
        rows = []
        for small, large in self.file.sections.compare.likelihood_ratio:
            if {small, large} <= self.fits.keys():  # --estimator may have left one out.
                test = partial(likelihood_ratio, self.fits[small], self.fits[large])
                if found := unless_refused(f"The test of {small} within {large}", test):
                    figures = {
                        "boundary": ", ".join(found.boundary),
                        "robust_p": np.nan if found.robust_p is None else found.robust_p,
                    }
                    rows.append({"small": small, "large": large, **asdict(found), **figures})
        return rows

    def _wtp(self, fit: Fit) -> pd.DataFrame | None:
        report, parts = self.file.sections.report, []
        listed = self.implications.listed_wtp
        known = next((listed.get(name) for name, each in self.fits.items() if each is fit), None)
        for attribute, change in report.changes.items() if known is not None else ():
            ratio = fit.wtp(attribute, report.price, change=change, at=report.at)
            part = _quantiles(ratio).rename(columns={"coefficient": "attribute"})
            part.insert(1, "change", change)
            part["paid_for"] = paid_for(fit.core.terms, attribute, change)
            if known is not None and known.attrs["statistic"] == "mean":
                part[["mean_lower", "mean_upper"]] = known.loc[
                    [attribute], ["lower", "upper"]
                ].values
            parts.append(part)
        return pd.concat(parts) if parts else None

    def _members(self, fit: Fit) -> pd.DataFrame | None:
        if not has_classes(fit.core) or self.loaded.data.core.layout.shares is not None:
            return None
        table = fit.class_probabilities(self.loaded.data).add_prefix("class_")
        return table.set_axis(table.index.to_flat_index()).reset_index(names="person")

    def _profile(self, fit: Fit) -> pd.DataFrame | None:
        """One quantity that is refused does not cost the others, and a warning names its own."""
        rows = {}
        for name, expression in self.file.sections.report.profiled.items():
            what = f"The profile interval of {name}"
            compute = partial(
                profile_interval,
                fit,
                self.loaded.data,
                expression.evaluate,
                prob=self.implications.settings.prob,
            )
            with collected_warnings() as doubts:
                found = unless_refused(what, compute)
            for doubt in doubts:
                warn(doubt if found is None else f"{what}: {doubt}")
            if found is not None:
                rows[name] = found
        return pd.DataFrame(rows).T.reset_index(names="quantity") if rows else None


def _quantiles(distribution: Distribution) -> pd.DataFrame:
    table = distribution.quantile(list(_LEVELS.values())).set_axis(list(_LEVELS)).T
    table.insert(0, "mean", distribution.mean())
    table.insert(1, "sd", distribution.sd())
    table["share_positive"] = distribution.core.weights @ (distribution.core.points > 0)
    return table.reset_index()


def _spreads(fit: Fit) -> pd.DataFrame | None:
    """The quantiles of the random coefficients, and of their reference levels."""
    tastes, terms = fit.core.tastes, fit.core.terms
    if not tastes.names:
        return None
    own, rows = _quantiles(fit.distribution).set_index("coefficient"), {}
    for name, category in in_place(terms, tastes.names).items():
        if category is None:
            rows[name] = own.loc[name]
            continue
        others = category.coefficients if category.coding == "effects" else ()
        times = -1.0 * np.isin(tastes.names, others)
        values = Distribution([name], tastes.points @ times[:, None] + 0.0, tastes.weights)
        rows[name + REFERENCE] = row = _quantiles(values).iloc[0, 1:].astype(float)
        row["mean"] = times @ tastes.means(False)[0] + 0.0
    return pd.DataFrame(rows).T.reset_index(names="coefficient")


def _covariance(fit: Fit) -> pd.DataFrame | None:
    if (matrix := fit.covariance) is None:
        return None
    return matrix.stack().rename_axis(["parameter", "other"]).rename("covariance").reset_index()


def _weights(fit: Fit) -> pd.DataFrame | None:
    if not fit.core.tastes.names:
        return None
    points, own = fit.distribution.points, ["estimator", "point", "weight"]
    clashes = {name: free_name(name, [*own, *points]) for name in points if name in own}
    return points.rename(columns=clashes).assign(weight=fit.distribution.weights).reset_index()


def _selection(fit: Fit) -> pd.DataFrame | None:
    return None if fit.selection is None else fit.selection.reset_index(names="size")


def _curve(fit: Fit) -> pd.DataFrame | None:
    if fit.tuning is None or fit.tuning.curve is None:
        return None
    return fit.tuning.curve.to_dataframe().reset_index()
