"""A model file's control function: estimated when fitting, and never again when predicting."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.control import FirstStage, control_function
from rcgrid.data.labels import composed, fold, text_of
from rcgrid.data.table.opt_out import opt_out_rows
from rcgrid.data.table.roles import free_name, resolve
from rcgrid.data.table.values import YES, read_flags
from rcgrid.errors import DataError, warn
from rcgrid.study.sections import LayoutSection

RESIDUALS = "residuals.csv"


def first_stage(
    table: pd.DataFrame, given: Mapping[str, Any], layout: LayoutSection, categorical: Sequence[str]
) -> FirstStage:
    """On the rows that were on offer and have a price, which count as they do in the fit."""
    used = np.ones(len(table), dtype=bool)
    alternative = resolve(layout["alternative"], table.columns)
    if layout["available"] is not None:
        used &= read_flags(table[resolve(layout["available"], table.columns)]) == YES
    if layout["opt_out"] is not None:
        used &= ~opt_out_rows(layout["opt_out"], table[alternative])
    name = free_name("in_first_stage", table.columns)
    where = f"{name} == 1" + (f" and ({given['where']})" if "where" in given else "")
    # Products are often numbered, and a number as a control would be one slope.
    coded = [*(resolve(each, table.columns) for each in categorical), alternative]
    table = table.astype(dict.fromkeys(coded, "category")).assign(**{name: 1 * used})
    cluster = given.get("cluster") or layout["cluster"] or layout["market"]
    weight, frequency = given.get("weight") or layout["weight"], layout["frequency"]
    if weight is None and isinstance(sizes := layout["size"] or layout["count"], str):
        # A size may be written on only one of its market's rows.
        markets = table[resolve(layout["market"], table.columns)]
        by_market = amounts(table, sizes).groupby(markets, observed=True)
        weight = free_name("market_size", table.columns)
        table[weight] = by_market.transform("max" if layout["size"] else "sum")
    if frequency and fold(given.get("weight", "")) == fold(frequency):
        weight = layout["weight"]  # The frequency counts once.
    settled = {"cluster": cluster, "weight": weight, "where": where, "name": residual_name(given)}
    return control_function(table, **{**given, **settled}, frequency=frequency)


def amounts(table: pd.DataFrame, name: str) -> pd.Series:
    return pd.to_numeric(table[resolve(name, table.columns)], errors="coerce")


def residual_name(given: Mapping[str, Any]) -> str:
    return given.get("name") or f"{given['endogenous']}_residual"


def residual_table(data: ChoiceData, stage: FirstStage) -> pd.DataFrame:
    """Each row's residual, by the labels that name the row."""
    return _keys(data).assign(**{stage.residual: data.core.table[stage.residual].to_numpy()})


def with_fitted_residuals(
    data: ChoiceData, name: str, source: Path | pd.DataFrame | None, *, is_own: bool
) -> ChoiceData:
    """Data that lacks the residual, with that of the fitted rows that have the same labels.

    To estimate it from a scenario's prices would read a rise in price as a rise in quality.
    ``source`` is a ``residual_table``, or the file that holds one.
    """
    if fold(name) in map(fold, data.columns):
        return data
    remedy = f"Add a column {name!r}: a product's fitted residual, or 0 for one of usual quality."
    if source is None:
        raise DataError(
            "The control function's residuals stay as they were fitted, but this study has fitted "
            f"nothing. Fit with it first, or read the study from the saved fit. Or: {remedy}"
        )
    fitted: Any = source
    try:
        if isinstance(source, Path):
            fitted = pd.read_csv(source, dtype=str, keep_default_na=False, encoding="utf-8-sig")
        values, keys = pd.to_numeric(fitted[name].replace("", np.nan)), _keys(data)
        theirs, ours = (
            pd.MultiIndex.from_frame(each[keys.columns].map(lambda text: text.lstrip("'")))
            for each in (fitted, keys)
        )
        places = theirs.get_indexer(ours)
    except (OSError, KeyError, ValueError, pd.errors.InvalidIndexError) as error:
        fault, advice = "the fitted data", "Label them alike"
        if isinstance(source, Path):
            fault, advice = f"{source} is missing or", "Keep the file beside the fit"
        raise DataError(
            f"The control function's residuals stay as they were fitted, but {fault} does not "
            f"name this data's rows. {advice}. Or: {remedy}"
        ) from error
    described = data.core.rows[~data.core.opt_out_rows]
    if len(new := described[places[described] < 0]):
        raise DataError(
            f"Some alternatives in {data.core.places.cases(new)} were not in the fitted data, so "
            f"they have no residual of the control function. {remedy}"
        )
    if not is_own and data.core.unit != "market":
        warn(
            f"Each row takes {name!r} from the fitted row with the same labels, which is right for "
            f"a scenario on the same cases. For other cases: {remedy}"
        )
    return data.assign(**{name: np.where(places < 0, np.nan, values.to_numpy()[places])})


def _keys(data: ChoiceData) -> pd.DataFrame:
    index = data.core.row_index()
    roles = ["person", data.core.unit, "alternative"][-index.nlevels :]
    return index.to_frame(index=False, name=roles).astype(object).map(_text)


def _text(label: object) -> str:
    return composed(text_of(label))
