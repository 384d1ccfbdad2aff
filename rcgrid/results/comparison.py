"""Several estimators on one footing: their held-out scores, their fits and their trees."""

from dataclasses import dataclass
from functools import cached_property, partial
from os import PathLike
from typing import TYPE_CHECKING

from rcgrid.results.datatree import Display, to_datatree
from rcgrid.results.fit import Fit
from rcgrid.results.record import ComparisonRecord
from rcgrid.results.storage.files import group_name, save
from rcgrid.results.storage.records import write_comparison
from rcgrid.results.summary import Summary

if TYPE_CHECKING:
    import xarray as xr

# ArviZ's guide: a difference under 4 is small, and its standard error is then unreliable.
SMALL_DIFFERENCE = 4.0


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Comparison(ComparisonRecord[Fit]):
    """What ``compare`` returns.

    Attributes
    ----------
    table
        As ``arviz.compare`` gives it, best first, unrounded. ``elpd`` is the held-out log density,
        ``elpd_diff`` the difference from the best, ``dse`` that difference's standard error over
        clusters, and ``weight`` the stacking weight. When cases were held out it also has
        ``hit_rate``: the share of them in which the likeliest alternative was the one chosen.
    pointwise
        (estimator, person) Each person's held-out log density, times their sampling weight. Anyone
        who could not be held out, for the sake of a rare level or for want of cases, is absent, and
        a warning says so.
    fits
        Each estimator's fit on all the data, by name.
    folds
        The number of folds; 1 when each person's last cases were held out.
    hold_out
        ``"people"``, ``"cases"``, or the number of each person's last cases, as given.
    n_held_out_cases
        How many cases were scored; None when people were held out.
    warnings
        What the comparison warned of, besides the warnings on the fits.

    Examples
    --------
    >>> estimators = {"logit": rc.MultinomialLogit(), "grid": rc.GridLikelihood(grid=20)}
    >>> model = rc.Model(random=["time"], fixed=["price"])
    >>> comparison = rc.compare(model, rc.datasets.train(), estimators, folds=2)
    >>> comparison.table.index.tolist()
    ['grid', 'logit']
    """

    @cached_property
    def trees(self) -> dict[str, "xr.DataTree"]:
        """Each fit's DataTree, by name, on shared points, knots and shape, to plot side by side.

        Examples
        --------
        >>> model, logit = rc.Model(fixed=["time", "price"]), {"logit": rc.MultinomialLogit()}
        >>> comparison = rc.compare(model, rc.datasets.train(), logit, folds=2)
        >>> "posterior" in comparison.trees["logit"].children
        True
        """
        distributions = [fit.distribution for fit in self.fits.values()]
        # An earlier Fit among them may be of another model, with no points in common.
        is_shared = len({each.core.names for each in distributions}) == 1
        display = Display.of(distributions) if is_shared else None
        return {name: to_datatree(fit, display=display) for name, fit in self.fits.items()}

    @property
    def held_out(self) -> str:
        """What was held out, in words.

        Examples
        --------
        >>> model, logit = rc.Model(fixed=["time", "price"]), {"logit": rc.MultinomialLogit()}
        >>> comparison = rc.compare(model, rc.datasets.train(), logit, folds=2)
        >>> comparison.held_out
        'people, in 2 folds'
        """
        if self.hold_out == "people":
            unit = "markets" if "markets" in self.pointwise.attrs else "people"
            return f"{unit}, in {self.folds} folds"
        total = f"({self.n_held_out_cases:,} in all)"
        if self.hold_out == "cases":
            return f"each person's cases, in {self.folds} folds {total}"
        last = "case" if self.hold_out == 1 else f"{self.hold_out:,} cases"
        return f"each person's last {last} {total}"

    @property
    def verdict(self) -> str:
        """The outcome in words, and whether the differences are within their noise.

        Examples
        --------
        >>> estimators = {"logit": rc.MultinomialLogit(), "grid": rc.GridLikelihood(grid=20)}
        >>> model = rc.Model(random=["time"], fixed=["price"])
        >>> comparison = rc.compare(model, rc.datasets.train(), estimators, folds=2)
        >>> comparison.verdict
        'grid predicts held-out choices better than logit, by more than the noise.'
        """
        if self.hold_out == "people":
            return self._ranking()
        best, rate = self.table.index[0], self.table["hit_rate"].iloc[0]
        return (
            f"{self._ranking()} Held out: {self.held_out}, predicted from that person's other "
            f"cases. The hit rate of {best} is {rate:.1%}."
        )

    @property
    def small_difference(self) -> float:
        """Of scores. Shares without sizes give those no scale to judge by. :meta private:"""
        sizes = self.pointwise.attrs
        return 0.0 if "markets" in sizes and "people" not in sizes else SMALL_DIFFERENCE

    @property
    def behind(self) -> list[str]:
        """Those that trail the best by more than the noise. :meta private:"""
        gaps = self.table["elpd_diff"].abs()
        is_clear = (gaps > 2 * self.table["dse"]) & (gaps > self.small_difference)
        return list(self.table.index[is_clear])

    def _ranking(self) -> str:
        best, others = self.table.index[0], self.table.iloc[1:]
        if others.empty:
            return f"Only {best} was scored, so there is nothing to compare it with."
        is_behind = others.index.isin(self.behind)
        behind, level = (
            ", ".join(map(str, others.index[mask])) for mask in (is_behind, ~is_behind)
        )
        small = ", or under 4 in log density" if self.small_difference else ""
        noise = f"within their noise (two standard errors{small})"
        if not behind:
            return (
                f"{best} scores highest, but all the differences are {noise}: these data do not "
                "say which estimator predicts best."
            )
        verdict = f"{best} predicts held-out choices better than {behind}, by more than the noise."
        return f"{verdict} Its differences from {level} are {noise}." if level else verdict

    def summary(self) -> Summary:
        """The scores, the verdict and any warnings.

        Returns
        -------
        Summary
            It prints as text and shows as a table in a notebook. Its ``table`` has the scores,
            rounded.

        Examples
        --------
        >>> model, logit = rc.Model(fixed=["time", "price"]), {"logit": rc.MultinomialLogit()}
        >>> comparison = rc.compare(model, rc.datasets.train(), logit, folds=2)
        >>> comparison.summary().table.columns.tolist()
        ['elpd', 'se', 'elpd_diff', 'dse', 'weight']
        """
        sizes = self.pointwise.attrs or {"people": self.pointwise.sizes["person"]}
        facts = {name: f"{sizes[name]:,}" for name in ("markets", "people") if name in sizes}
        facts["held out"] = self.held_out
        digits = {"elpd": 2, "se": 2, "hit_rate": 3, "elpd_diff": 2, "dse": 2, "weight": 2}
        table = self.table[[name for name in digits if name in self.table]].round(digits)
        notes = [self.verdict, *("Warning: " + warning for warning in self.warnings)]
        notes += [f"Warning, {n}: " + text for n, fit in self.fits.items() for text in fit.warnings]
        return Summary.of("Held-out log density (elpd; higher is better)", facts, table, notes)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the scores and every fit to one netCDF file, for ``load`` and for ArviZ.

        An earlier file at the path is replaced only once the new one is whole.

        Parameters
        ----------
        path
            The file to write, such as ``"comparison.nc"``. Its folder must exist.

        Examples
        --------
        >>> model, logit = rc.Model(fixed=["time", "price"]), {"logit": rc.MultinomialLogit()}
        >>> comparison = rc.compare(model, rc.datasets.train(), logit, folds=2)
        >>> comparison.save("comparison.nc")
        >>> list(rc.load("comparison.nc").fits)
        ['logit']
        """
        trees = {group_name(name, n): tree for n, (name, tree) in enumerate(self.trees.items())}
        save(path, "comparison", trees, partial(write_comparison, self))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
