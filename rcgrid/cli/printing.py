"""What a command says of its data, to a person and to a program."""

import json
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.results.fit import Fit
from rcgrid.results.formatting import markup
from rcgrid.results.formatting.sheet import Sheet, plain_text
from rcgrid.study.loading import Loaded, effective_people


def data_text(loaded: Loaded, fits: Collection[Fit] = ()) -> str:
    facts = loaded.facts(fits)
    width = max(map(len, facts))
    return "\n".join(["Data", *(f"  {k:<{width}}  {plain_text(v)}" for k, v in facts.items())])


def data_record(loaded: Loaded, fits: Collection[Fit] = ()) -> dict[str, object]:
    record: dict[str, object] = {
        "source": loaded.source,
        "rows_read": loaded.rows_read,
        "rows_dropped": loaded.rows_dropped,
        "rows_dropped_for_missing_values": loaded.rows_unknown,
        "cases_dropped_with_their_chosen_row": loaded.cases_dropped,
        "cases": loaded.data.n_cases,
        "people": loaded.data.n_people,
    }
    if (effective := effective_people(fits)) is not None:
        record["effective_people"] = effective
    if (stage := loaded.first_stage) is not None:
        figures = ("f_statistic", "effective_f", "partial_r_squared", "n_rows", "n_clusters")
        record["first_stage"] = {key: getattr(stage, key) for key in figures}
    return record


def table_text(table: pd.DataFrame) -> str:
    return markup.text(Sheet.of(table))


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Rows as JSON can hold them: null for what is missing or infinite."""
    finite = table.replace([np.inf, -np.inf], np.nan)
    return list(finite.astype(object).where(finite.notna(), None).to_dict("records"))


def as_json(record: Mapping[str, Any]) -> str:
    return json.dumps(record, indent=2, allow_nan=False, default=str)
