"""Fits side by side."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import pandas as pd

from rcgrid.data.labels import composed
from rcgrid.errors import SpecificationError, suggest
from rcgrid.postestimation.intervals import TableInfo, percent
from rcgrid.results.comparison import Comparison
from rcgrid.results.fit import Fit
from rcgrid.results.formatting import latex, markup, word
from rcgrid.results.formatting.sheet import Row, Sheet
from rcgrid.results.publishing import columns, table_footer
from rcgrid.results.publishing.style import Style, read_stars
from rcgrid.spec.grid import whole_number
from rcgrid.tastes.draws import check_prob


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Table:
    """What ``table`` returns. It prints as text, and shows as HTML in a notebook.

    Attributes
    ----------
    numbers
        The unrounded values, with a row for each of the table's and columns (name, statistic).

    Examples
    --------
    >>> data = rc.datasets.mode_canada()
    >>> fit = rc.MultinomialLogit().fit(rc.Model(fixed=["time", "cost"]), data)
    >>> rc.table({"logit": fit}).numbers.index[:2].tolist()
    ['time', 'cost']
    """

    numbers: pd.DataFrame
    _sheet: Sheet

    @property
    def core(self) -> Sheet:
        """The cells as text. :meta private:"""
        return self._sheet

    def to_frame(self) -> pd.DataFrame:
        """The cells as text, each estimate followed by its error or interval.

        Returns
        -------
        pandas.DataFrame
            A column for each fit, and rows by name, such as ``time``, ``sd(time)`` and ``bic``.

        Examples
        --------
        >>> fit = rc.MultinomialLogit().fit(rc.Model(fixed=["price"]), rc.datasets.train())
        >>> rc.table({"logit": fit}).to_frame().loc["n_cases", "logit"]
        '2,929'
        """
        rows = self.core.rows
        cells = [[f"{cell.text} {cell.below}".strip() for cell in row.cells] for row in rows]
        return pd.DataFrame(cells, [row.name for row in rows], list(self.core.header))

    def to_latex(self, *, label: str | None = None, document: bool = False) -> str:
        r"""The table in LaTeX. It needs the packages booktabs and dcolumn.

        One too long for a page is a longtable, and needs that package too.

        Parameters
        ----------
        label
            For ``\ref``.
        document
            Whether to wrap it in a whole document, which compiles as it is.

        Returns
        -------
        str
            The source. Save it as UTF-8.

        Examples
        --------
        >>> fit = rc.MultinomialLogit().fit(rc.Model(fixed=["price"]), rc.datasets.train())
        >>> "toprule" in rc.table(fit).to_latex()
        True
        """
        return latex.write(self.core, label, document)

    def to_html(self) -> str:
        """The table in HTML, with its own styles.

        Returns
        -------
        str
            A fragment to put in a page.

        Examples
        --------
        >>> fit = rc.MultinomialLogit().fit(rc.Model(fixed=["price"]), rc.datasets.train())
        >>> "<table" in rc.table(fit).to_html()
        True
        """
        return markup.html(self.core)

    def to_markdown(self) -> str:
        """The table in Markdown, as GitHub, Pandoc and Quarto read it.

        Returns
        -------
        str
            A pipe table, followed by its notes.

        Examples
        --------
        >>> fit = rc.MultinomialLogit().fit(rc.Model(fixed=["price"]), rc.datasets.train())
        >>> rc.table(fit).to_markdown().startswith("|")
        True
        """
        return markup.markdown(self.core)

    def to_docx(self, path: str | os.PathLike[str]) -> None:
        """Write a Word document that holds the table.

        Parameters
        ----------
        path
            An earlier file there is replaced only once the new one is whole.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> fit = rc.MultinomialLogit().fit(rc.Model(fixed=["price"]), rc.datasets.train())
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     rc.table(fit).to_docx(pathlib.Path(folder) / "table.docx")
        """
        word.write([self.core], path)

    def __repr__(self) -> str:
        return markup.text(self.core)

    def _repr_html_(self) -> str:
        return self.to_html()


def table(
    fits: Mapping[str, Fit | pd.DataFrame] | Sequence[Fit] | Comparison | Fit | pd.DataFrame,
    *,
    below: Literal["std_error", "interval"] | None = None,
    prob: float | None = None,
    stars: bool | Sequence[float] = True,
    digits: int | None = None,
    labels: Mapping[str, str] | None = None,
    rows: Sequence[str] | None = None,
    caption: str | None = None,
) -> Table:
    """Set fits side by side, with their rows aligned, for a paper or a client.

    The fits may be of different estimators, models and data. Among several, one whose parameters
    are not means and standard deviations over people, as with a lognormal or latent classes, gets
    those rows as well as its own.

    Parameters
    ----------
    fits
        Fits by the name of their column, a list of them, one fit, or a ``Comparison``. In place of
        fits it also takes their answers: what ``wtp_table``, ``part_worths``, ``importance`` or
        ``uptake`` gave.
    below
        What stands under each estimate. By default the standard error for fits, and the interval
        for answers.
    prob
        The level of the intervals of fits, by default 0.95. Answers bring their own.
    stars
        The p-values under which an estimate gets each further star; True for 0.05, 0.01 and 0.001,
        or False for none.
    digits
        The number of decimals. By default 3, or in a row of small numbers enough to show two digits
        of the error.
    labels
        Your own words for coefficients or other rows, as in ``{"time": "Travel time (min)"}``.
    rows
        The names of the rows to keep, in order, as ``to_frame`` gives them. By default all.
    caption
        The table's title.

    Returns
    -------
    Table
        It has ``to_latex``, ``to_docx``, ``to_html``, ``to_markdown`` and ``to_frame``.

    Examples
    --------
    >>> data, logit = rc.datasets.train(), rc.MultinomialLogit()
    >>> small, large = (logit.fit(rc.Model(fixed=x), data) for x in ("price", ["price", "time"]))
    >>> rc.table({"small": small, "large": large}).to_frame().loc["time", "small"]
    ''
    """
    named = _named(fits)
    own = {name: each for name, each in named.items() if isinstance(each, Fit)}
    below = below or ("std_error" if own else "interval")
    if below not in ("std_error", "interval"):
        raise SpecificationError(f'below must be "std_error" or "interval", not {below!r}.')
    level = _level(named, prob)
    infos = {} if own else {name: TableInfo.of(each) for name, each in named.items()}
    found = [
        columns.of_fit(each, level or 0.95, len(named) > 1)
        if own
        else columns.of_answer(each, name)
        for name, each in named.items()
    ]
    style = Style(
        below=below,
        stars=read_stars(stars),
        digits=None if digits is None else whole_number("digits", digits, 0),
        usual=3 if own else 2,
        as_percent=not own and all(each.unit == "share" for each in infos.values()),
    )
    by_name = [{place.name: entry for place, entry in each.items()} for each in found]
    places = columns.aligned(found)
    body = [style.row(place, [each.get(place.name) for each in by_name]) for place in places]
    numbers = {
        name: pd.DataFrame({key: entry.values for key, entry in each.items()}).T
        for name, each in zip(named, by_name, strict=True)
    }
    has_stars = any(cell.text.endswith("*") for row in body for cell in row.cells)
    if own:
        scores = fits.table["elpd"] if isinstance(fits, Comparison) else None
        statistics = table_footer.statistics_table(own, scores)
        body = [*_headed(body), *table_footer.statistic_rows(own, statistics)]
        notes = table_footer.notes_on(own, has_stars)
        for name, part in numbers.items():
            numbers[name] = pd.concat([part, statistics[name].to_frame("estimate")])
    else:
        said = {name: [*(x.about or ()), *(x.notes or ())] for name, x in infos.items()}
        notes = table_footer.attributed(said)
    body = _relabelled(_picked(body, rows), labels or {}, body)
    every = pd.concat(numbers, axis=1, names=["name", "statistic"])
    return Table(
        numbers=every.loc[[row.name for row in body if row.name in every.index]],
        _sheet=Sheet(list(named), body, [*style.notes(body, level), *notes], caption),
    )


def _named(given: object) -> dict[str, Any]:
    if isinstance(given, Comparison):
        given = given.fits
    elif isinstance(given, Fit | pd.DataFrame):
        given = {given.estimator if isinstance(given, Fit) else "Estimate": given}
    elif isinstance(given, list | tuple):
        given = {f"({place})": each for place, each in enumerate(given, 1)}
    if isinstance(given, Mapping) and len(set(map(str, given))) == len(given) > 0:
        for kind in (Fit, pd.DataFrame):
            if all(isinstance(each, kind) for each in given.values()):
                return {str(name): each for name, each in given.items()}
    raise SpecificationError(
        'table takes fits by name, as in rc.table({"logit": fit, "mixed": other}), or else one '
        'answer of each, as in rc.table({"logit": fit.wtp_table("cost")}). Estimators must be '
        "fitted first, and fits and answers need a table each."
    )


def _level(named: Mapping[str, Any], prob: float | None) -> float | None:
    """That of the intervals; None for tables that do not say."""
    if prob is not None:
        check_prob(prob)
    tables = [each for each in named.values() if isinstance(each, pd.DataFrame)]
    levels = {float(x) for x in (prob, *(TableInfo.of(each).prob for each in tables)) if x}
    if len(levels) > 1:
        raise SpecificationError(
            f"These intervals have different levels, {' and '.join(map(percent, sorted(levels)))}. "
            "Pass the same prob to the methods that made the tables, and none here."
        )
    return next(iter(levels), None if tables else 0.95)


def _headed(rows: list[Row]) -> list[Row]:
    """Where nobody differs from the mean, the coefficients need no heading."""
    is_spread = any(row.group == columns.DEVIATION for row in rows)
    return [replace(x, group="") if x.group == columns.MEAN and not is_spread else x for x in rows]


def _picked(rows: list[Row], names: Sequence[str] | None) -> list[Row]:
    if names is None:
        return rows
    known = {composed(row.name): row for row in rows}
    wanted = [composed(str(x)) for x in ([names] if isinstance(names, str) else names)]
    for name in wanted or ["nothing"]:
        if name not in known:
            raise SpecificationError(
                f"rows names {name!r}, which is no row. {suggest(name, known)}"
            )
    return [known[name] for name in dict.fromkeys(wanted)]


def _relabelled(rows: list[Row], given: Mapping[str, str], every: list[Row]) -> list[Row]:
    labels = {composed(str(key)): str(value) for key, value in given.items()}
    known = [composed(x) for row in every for x in (row.name, row.label, row.group) if x]
    for name in labels:
        if name not in known:
            raise SpecificationError(
                f"labels names {name!r}, which is no row. {suggest(name, known)}"
            )
    return [
        replace(
            row,
            group=labels.get(composed(row.group), row.group),
            label=labels.get(composed(row.name), labels.get(composed(row.label), row.label)),
        )
        for row in rows
    ]
