"""Categories and unusual types in Parquet and Feather files."""

import decimal

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from rcgrid import ChoiceData, read_table


def write_arrow(table, path, opener=pa.ipc.new_file):
    with opener(path, table.schema) as writer:
        writer.write_table(table)


@pytest.mark.parametrize("form", ["parquet", "ipc", "ipc_stream"])
@pytest.mark.parametrize("rows", ["bca", "abc", "cba"])
@pytest.mark.parametrize(
    ("dtype", "expected"), [(pl.Categorical, "abc"), (pl.Enum(["c", "a", "b"]), "cab")]
)
def test_the_order_of_rows_does_not_set_the_order_of_levels(form, rows, dtype, expected, tmp_path):
    getattr(pl.DataFrame({"alt": list(rows)}).cast(dtype), f"write_{form}")(tmp_path / "t")
    found = read_table(tmp_path / "t")["alt"]
    assert (found.tolist(), found.cat.categories.tolist()) == (list(rows), list(expected))


@pytest.mark.parametrize("form", ["parquet", "feather"])
def test_an_order_set_in_pandas_is_kept(form, tmp_path):
    table = pd.DataFrame({"alt": pd.Categorical(list("bac"), list("cab"))})
    getattr(table, f"to_{form}")(tmp_path / "t")
    assert read_table(tmp_path / "t")["alt"].cat.categories.tolist() == list("cab")


ODD = {
    "list": pa.array([[1, 2], None]),
    "list of views": pa.array([["a"], []], pa.list_(pa.string_view())),
    "list view": pa.array([[1], [2]], pa.list_view(pa.int8())),
    "record": pa.array([{"a": 1}, {"a": 2}]),
    "map": pa.array([[("a", 1)], []], pa.map_(pa.string(), pa.int8())),
    "binary": pa.array([b"\xff", b""]),
    "binary view": pa.array([b"\xff", b""], pa.binary_view()),
    "decimal": pa.array([decimal.Decimal("1.5"), None]),
    "duration": pa.array([1, 2], pa.duration("s")),
    "far date": pa.array([2**30, 0], pa.date32()),
    "nanoseconds": pa.array([1, 2], pa.time64("ns")),
    "half": pa.array([1.0, 2.0]).cast(pa.float16()),
    "nothing": pa.nulls(2),
    "identifier": pa.array([b"0" * 16] * 2, pa.uuid()),
}
ONLY_IN_FEATHER = {
    "interval": pa.array([(1, 2, 3), None], pa.month_day_nano_interval()),
    "union": pa.UnionArray.from_sparse(
        pa.array([0, 1], pa.int8()), [pa.array([1, 2]), pa.array(["a", "b"])]
    ),
    "runs": pa.RunEndEncodedArray.from_arrays([2], ["a"]),
}


@pytest.mark.parametrize("text", [pa.string_view(), pa.large_string()])
@pytest.mark.parametrize(
    ("write", "name"),
    [(write_arrow, name) for name in ODD | ONLY_IN_FEATHER]
    + [(pq.write_table, name) for name in ODD],
)
def test_an_unused_column_of_an_odd_type_does_no_harm(write, name, text, tmp_path):
    columns = {"task": [1, 1], "alt": pa.array(["a", " b"], text), "y": [0, 1], "x": [1, -99]}
    try:
        write(pa.table(columns | {"odd": (ODD | ONLY_IN_FEATHER)[name]}), tmp_path / "t")
    except pa.ArrowNotImplementedError:
        pytest.skip("this pyarrow cannot make the file")
    table = read_table(tmp_path / "t", missing=-99)
    data = ChoiceData.from_long(table, case="task", alternative="alt", choice="y")
    assert data.alternatives.tolist() == ["a", "b"]
    assert table["x"].isna().tolist() == [False, True]


def test_columns_that_pandas_held_as_arrow_types_are_read(tmp_path):
    stored = {"alt": pa.array(["a", "b"], pa.string_view()), "odd": ODD["list"], "x": [1, -99]}
    table = pa.table(stored).to_pandas(types_mapper=pd.ArrowDtype)
    table.to_feather(tmp_path / "t")
    found = read_table(tmp_path / "t", missing=-99)
    assert found["alt"].tolist() == ["a", "b"]
    assert found["x"].isna().tolist() == [False, True]
