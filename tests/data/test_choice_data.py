"""What a ChoiceData holds, whatever the table's type, order and spelling."""

import pickle
import tracemalloc
from dataclasses import FrozenInstanceError
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.table import roles as tables
from rcgrid.errors import DataError, RcgridWarning


def trips():
    """Two people, listed out of order, whose case numbers restart."""
    return pd.DataFrame(
        {
            "id": [10, 10, 9, 9, 9, 9, 9],
            "case": [1, 1, 2, 2, 2, 1, 1],
            "alt": ["rail", "car", "air", "rail", "car", "car", "air"],
            "chosen": [1, 0, 0, 0, 1, 0, 1],
            "cost": [1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0],
            "seat": ["b", "a", "c", "a", "a", "b", "b"],
        }
    )


def build(table, **roles):
    usual = {"case": "case", "alternative": "alt", "choice": "chosen", "person": "id"}
    return ChoiceData.from_long(table, **usual | roles)


def contents(data):
    layout = data.core.layout
    arrays = [layout.case_starts, layout.person_starts, layout.chosen, layout.weights]
    arrays += [
        layout.clusters,
        data.alternatives,
        data.core.alternative_codes,
        data.core.column("cost"),
    ]
    return [array.tolist() for array in arrays]


def test_rows_are_held_by_person_case_and_alternative():
    data = build(trips())
    assert (data.n_people, data.n_cases, list(data.alternatives)) == (2, 3, ["air", "car", "rail"])
    assert data.core.column("cost").tolist() == [7, 6, 3, 5, 4, 2, 1]
    assert data.core.layout.case_starts.tolist() == [0, 2, 5, 7]
    assert data.core.layout.person_starts.tolist() == [0, 2, 3]
    assert data.core.layout.chosen.tolist() == [0, 1, 1]
    assert data.core.rows.tolist() == [6, 5, 2, 4, 3, 1, 0]
    assert data.core.describe_cases(np.array([1, 2])) == "case 2 of person 9, 1 of person 10"


def test_the_users_labels_and_order_can_be_restored():
    data = build(trips())
    assert data.core.people[data.core.person_order].tolist() == [10, 9]
    assert data.core.cases[data.core.case_order].tolist() == [(10, 1), (9, 2), (9, 1)]
    expected = pd.MultiIndex.from_frame(trips()[["id", "case", "alt"]])
    pd.testing.assert_index_equal(data.core.row_index(), expected)
    pd.testing.assert_frame_equal(data.to_frame(), trips())


LABELS = st.one_of(st.integers(-50, 10**19), st.text("abé7", min_size=1, max_size=3))


@given(st.lists(LABELS, min_size=1, max_size=6, unique_by=str), st.integers(0, 10**6))
def test_row_order_and_unavailable_rows_change_nothing(people, seed):
    rng = np.random.default_rng(seed)
    rows, expected = [], {}
    for person in people:
        weight = rng.uniform(0.5, 2)
        for case in rng.choice(99, rng.integers(1, 4), replace=False):
            offered = rng.permutation(5)[: rng.integers(1, 6)]
            expected[person, case] = offered[0]
            for alt in range(5):
                on = alt in offered
                values = (alt == offered[0], rng.normal(), weight) if on else (np.nan,) * 3
                rows.append((person, case, alt, on, *values))
    table = pd.DataFrame(rows, columns=["id", "case", "alt", "on", "chosen", "cost", "w"])
    flagged = build(table.sample(frac=1, random_state=seed), available="on", weight="w")
    assert contents(flagged) == contents(build(table[table["on"]], weight="w"))
    chosen = flagged.alternatives[flagged.core.alternative_codes[flagged.core.layout.chosen_rows]]
    assert dict(zip(flagged.core.cases, chosen, strict=True)) == expected
    assert len(flagged.core.row_index()) == len(table)


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.table, lambda t: pl.from_pandas(t).lazy()])
def test_polars_and_arrow_tables_give_the_same_data(convert):
    assert contents(build(convert(trips()))) == contents(build(trips()))


@pytest.mark.parametrize("has_arrow", [True, False])
def test_only_a_polars_enum_orders_the_alternatives(has_arrow, monkeypatch):
    if not has_arrow:
        monkeypatch.setattr(tables, "find_spec", lambda name: None)
    table, order = pl.from_pandas(trips()), ["rail", "air", "car"]
    assert list(build(table.cast({"alt": pl.Enum(order)})).alternatives) == order
    assert list(build(table.cast({"alt": pl.Categorical})).alternatives) == sorted(order)


def test_arrow_backed_and_nullable_columns_give_the_same_data():
    for backend in ("pyarrow", "numpy_nullable"):
        table = trips().convert_dtypes(dtype_backend=backend)
        assert contents(build(table)) == contents(build(trips()))
        assert build(table).core.column("seat").tolist() == list("bbcaaab")


@pytest.mark.parametrize(
    ("no", "yes"),
    [(False, True), (0.0, 1.0), ("FALSE", "TRUE"), ("No", " yES"), ("0", "1"), (0, "yes")],
)
def test_every_spelling_of_a_choice_means_the_same(no, yes):
    table = trips().assign(chosen=lambda t: [yes if mark else no for mark in t.chosen])
    assert build(table).core.layout.chosen.tolist() == [0, 1, 1]


def test_the_choice_may_be_the_chosen_label():
    table = trips().assign(chosen=["rail", "Rail ", "car", "car", "car", "air", "air"])
    assert build(table).core.layout.chosen.tolist() == [0, 1, 1]


@pytest.mark.parametrize("labels", [[0, 1], ["no", "yes"], [1, 2]])
def test_alternatives_named_like_marks_are_told_from_marks(labels):
    table = pd.DataFrame({"case": [1, 1, 2, 2, 3, 3], "alt": labels * 3})
    by_label = table.assign(chosen=np.repeat(labels, 2)[[2, 3, 0, 1, 2, 3]])
    by_mark = table.assign(chosen=[0, 1, 1, 0, 0, 1])
    for spelt in (by_label, by_mark):
        data = build(spelt, person=None)
        assert data.core.layout.chosen.tolist() == [1, 0, 1]
        assert data.query("case != 2").core.layout.chosen.tolist() == [1, 1]


@pytest.mark.parametrize(
    "chosen",
    [[1, 0, 0, 0, 0, 0, 1], *(["rail"] * 2 + [x] * 3 + ["air"] * 2 for x in (None, "none", 0))],
)
def test_choosers_of_the_outside_good_have_no_chosen_row(chosen):
    data = build(trips().assign(chosen=chosen), outside_good=True)
    assert data.core.layout.chosen.tolist() == [0, -1, 1]


def test_numbers_sort_as_numbers_whatever_their_type():
    for ids, expected in [
        (["10", "9"], ["9", "10"]),
        (["a", 10], [10, "a"]),
        ([2.5, -1], [-1, 2.5]),
    ]:
        table = trips().assign(id=[ids[0]] * 2 + [ids[1]] * 5)
        assert build(table).core.people.tolist() == expected
    days = trips().assign(case=lambda t: pd.to_datetime(t.case, unit="D"))
    assert contents(build(days)) == contents(build(trips()))


def test_alternatives_follow_the_categories_that_are_ever_available():
    table = trips().assign(alt=lambda t: pd.Categorical(t.alt, ["rail", "bus", "car", "air"]))
    alternatives = build(table).alternatives
    assert alternatives.tolist() == ["rail", "car", "air"]
    assert not isinstance(alternatives, pd.CategoricalIndex)


def test_a_clusters_hash_depends_on_its_label_alone():
    def hash_of_first(labels):
        table = pd.DataFrame({"case": range(len(labels)), "alt": "a", "group": labels})
        data = ChoiceData.from_long(table, case="case", alternative="alt", cluster="group")
        return int(data.core.layout.clusters[0])

    # The first output of SplitMix64 from the seed 0, as published with the generator.
    assert hash_of_first([0]) == 0xE220A8397B1DCDAF
    sevens = [[7], [7.0, 2.5], ["7", "x"], [7, "x"], np.uint8([7, 9]), pd.Categorical([7, 1])]
    assert len({hash_of_first(labels) for labels in sevens}) == 1
    assert hash_of_first(["é", "a"]) == hash_of_first(["é", 3]) != hash_of_first(["e"])
    assert hash_of_first([2**63]) == hash_of_first([str(2**63), "x"])
    assert hash_of_first(["007"]) != hash_of_first([7])


@pytest.mark.parametrize("scale", [1e-300, 1, 5e307])
def test_weights_have_mean_one_whatever_their_scale(scale):
    data = build(trips().assign(w=lambda t: np.where(t.id == 9, 3.0, 1.0) * scale), weight="w")
    np.testing.assert_allclose(data.core.layout.weights, [1.5, 0.5])
    assert data.core.raw_weights.tolist() == [3 * scale, scale]


def test_nothing_outside_can_change_the_data():
    table, added = trips(), np.ones(7)
    data = build(table).assign(extra=added)
    pd.testing.assert_frame_equal(table, trips())
    table.loc[:, "cost"] = 0.0
    added[:] = 0
    frame = data.to_frame()
    frame.loc[:, "cost"] = 0.0
    assert data.to_frame()[["cost", "extra"]].sum().tolist() == [28, 7]
    with pytest.raises(FrozenInstanceError):
        data._table = table
    assert contents(pickle.loads(pickle.dumps(data))) == contents(data)


def test_names_match_despite_case_and_spaces_and_may_be_in_the_index():
    table = trips().rename(columns={"cost": " COST", "alt": "Alt "}).set_index(["id", "case"])
    assert contents(build(table)) == contents(build(trips()))
    assert build(table).core.resolve("cost") == " COST"


def test_columns_become_floats_or_categories():
    data = build(trips()).assign(
        flag=lambda t: t.cost > 4,
        money=lambda t: [Decimal(int(cost)) for cost in t.cost],
        ranked=lambda t: pd.Categorical(t.seat, ["z", "c", "b", "a"]),
        coded=lambda t: t.case.astype("category"),
    )
    assert data.core.column("flag").tolist() == [1, 1, 0, 1, 0, 0, 0]
    pd.testing.assert_series_equal(
        data.core.column("money"), data.core.column("cost"), check_names=False
    )
    assert data.core.column("seat").cat.categories.tolist() == ["a", "b", "c"]
    assert data.core.column("ranked").cat.categories.tolist() == ["c", "b", "a"]
    assert data.core.column("coded").cat.categories.tolist() == [1, 2]


@pytest.mark.parametrize("twin", ["Car", "car ", "car.", "\uff43\uff41\uff52"])
def test_one_label_typed_in_two_ways_gets_a_warning(twin):
    table = trips()
    table.loc[1, "alt"] = twin
    with pytest.warns(RcgridWarning, match="'alt' has labels that differ only"):
        build(table)
    with pytest.warns(RcgridWarning, match="'mode' has labels that differ only"):
        build(trips().assign(mode=table["alt"])).core.column("mode")


def test_assign_gives_new_data_and_checks_it_again():
    data = build(trips())
    assert data.assign(cost=lambda t: 2 * t.cost).core.column("cost").sum() == 56
    assert data.core.column("cost").sum() == 28
    assert data.assign(chosen=[0, 1, 1, 0, 0, 1, 0]).core.layout.chosen.tolist() == [1, 0, 0]
    with pytest.raises(DataError, match="more than one chosen"):
        data.assign(chosen=1)


def test_a_scenario_can_withdraw_a_chosen_alternative_once_choices_are_dropped():
    gone = "air"
    with pytest.raises(DataError, match=r"case 1 of person 9.*without_choices"):
        build(trips(), outside_good=True).query("alt != @gone")
    scenario = build(trips()).without_choices().query("alt != @gone")
    assert not scenario.has_choices
    assert scenario.alternatives.tolist() == ["car", "rail"]
    assert scenario.core.layout.chosen.tolist() == [-1, -1, -1]
    assert build(trips()).query(lambda t: t.id != 9).core.column("cost").tolist() == [2, 1]
    assert gone in build(trips()).alternatives


def test_a_subsample_keeps_labels_levels_and_clusters():
    data = build(trips().assign(w=lambda t: np.where(t.id == 9, 4.0, 1.0)), weight="w")
    taken = ChoiceData(data.core.take(np.array([1, 0, 1])))
    assert taken.core.people.tolist() == [10, 9, 10]
    assert taken.core.column("cost").tolist() == [2, 1, 7, 6, 3, 5, 4, 2, 1]
    assert taken.core.layout.clusters.tolist() == data.core.layout.clusters[[1, 0, 1]].tolist()
    np.testing.assert_allclose(taken.core.layout.weights, [0.5, 2, 0.5])
    one = ChoiceData(taken.core.take(np.array([2])))
    assert one.alternatives.tolist() == ["air", "car", "rail"]
    assert one.core.column("seat").tolist() == ["a", "b"]
    assert one.core.column("seat").cat.categories.tolist() == ["a", "b", "c"]


def test_simulated_choices_are_written_to_the_table():
    blank = build(trips().drop(columns="chosen"), choice=None, outside_good=True)
    data = ChoiceData(blank.core.with_choices(np.array([1, -1, 0])))
    assert data.to_frame()["chosen"].tolist() == [0, 1, 0, 0, 0, 1, 0]
    assert contents(data) == contents(build(data.to_frame(), outside_good=True))


def test_memory_follows_the_rows_and_not_the_labels():
    def peak(n_labels):
        rows = np.arange(48_000)
        table = pd.DataFrame({"case": rows // 8, "alt": rows % n_labels, "chosen": rows % 8 == 0})
        tracemalloc.start()
        build(table, person=None)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    assert peak(6000) < 1.5 * peak(8)


def test_the_repr_says_what_the_data_holds():
    assert repr(build(trips(), outside_good=True)).splitlines() == [
        "ChoiceData: 3 cases of 2 people",
        "  alternatives: air, car, rail, and an outside good",
        "  roles: case='case', alternative='alt', choice='chosen', person='id'",
        "  other columns: cost, seat",
    ]


def test_withdrawing_the_only_alternative_of_some_cases_is_warned_of():
    table = pd.DataFrame({"case": [1, 1, 2, 3], "alt": ["a", "b", "b", "c"]})
    data = ChoiceData.from_long(table, case="case", alternative="alt", outside_good=True)
    with pytest.warns(UserWarning, match=r"no alternative left \(case 2\).*prohibitive price"):
        assert data.query("alt != 'b'").n_cases == 2
    assert data.query("case < 3").n_cases == 2
