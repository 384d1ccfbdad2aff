import dataclasses
import datetime as dt
import json
import os
import signal
import subprocess
import sys
import uuid
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import rcgrid as rc
from rcgrid.results.storage.arrays import decode, encode
from tests import cases
from tests.results import handmade

FORMAT_1 = Path(__file__).parent / "format_1"
ROWS = handmade.table()
DATA = handmade.data(ROWS)
posix = pytest.mark.skipif(os.name != "posix", reason="uses signals, links or file modes")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.nc"


def assert_same(left, right, where="fit"):
    """Equal in every field, however deep, so that a field which is not saved fails a test."""
    if isinstance(left, rc.Distribution):
        assert_same(vars(left), vars(right), where)
    elif dataclasses.is_dataclass(left):
        assert type(left) is type(right), where
        for field in dataclasses.fields(left):
            name = field.name
            assert_same(getattr(left, name), getattr(right, name), f"{where}.{name}")
    elif isinstance(left, dict):
        assert list(left) == list(right), where
        for key in left:
            assert_same(left[key], right[key], f"{where}[{key!r}]")
    elif isinstance(left, pd.DataFrame):
        pd.testing.assert_frame_equal(left, right, check_exact=True)
    elif isinstance(left, xr.Dataset | xr.DataArray):
        xr.testing.assert_identical(left, right)
    elif isinstance(left, np.ndarray):
        np.testing.assert_array_equal(left, right, where, strict=True)
    else:
        assert left == right, where


@pytest.mark.parametrize("varying", [None, *handmade.VARYING])
def test_every_field_and_every_kind_of_draws_survives(varying, path):
    steps = np.arange(600).reshape(2, 3, 100)
    dims = ("chain", "draw", "step")
    stats = xr.Dataset(
        {"diverging": (dims, steps % 3 == 0), "depth": (dims, steps), "lp": (dims, steps / 7)},
        coords={"chain": [0, 1], "draw": [0, 1, 2]},
        attrs={"adapted": True, "note": None},
    )
    fit = dataclasses.replace(
        handmade.fit(DATA, varying=varying, n_points=150),
        log_likelihood=-np.inf,
        converged=False,
        warnings=("Ça ne va pas",),
        details={"solver": "a/b"},
        parameters=pd.DataFrame({"estimate": [0.1, np.nan]}, pd.Index(["x", "y"], name="p")),
        sample_stats=stats,
    )
    fit.save(path)
    loaded = rc.load(path)
    assert_same(fit, loaded)
    assert loaded.predict(DATA, draws=True).identical(fit.predict(DATA, draws=True))


@pytest.mark.parametrize("settings", [{"folds": 3}, {"bound": 1 / 21}])
def test_the_tuning_survives(settings, path):
    estimator = rc.ElasticNet(grid=cases.GRID, fixed={"z": 0.7}, **settings)
    fit = estimator.fit(cases.MODEL, cases.long(cases.choices()))
    fit.save(str(path))
    assert_same(fit, rc.load(path))


LABELS = {
    "text": ["a/b", "é ü 東京", "../x\n'\"", "nul\0!"],
    "integers": [3, -1, 10**15, 7],
    "floats": [0.1, 1 / 3, np.inf, 2.0],
    "float32": np.array([0.1, 0.2, 0.3, 1e-9], np.float32),
    "mixed": pd.array([True, "one", 2, 2.5], object),
    "timestamps": pd.date_range("2020-03-28 00:00:00.000000001", periods=4, tz="Europe/Berlin"),
    "dates": [dt.date(2020, 1, day) for day in (1, 2, 3, 4)],
    "tuples": [("a", 1), ("a", 2), ("b", (1, 2.5)), ("c", dt.date(2020, 1, 1))],
    "intervals": pd.cut([0.5, 1.5, 2.5, 3.5], [0, 1, 2, 3, 4]),
}


@pytest.mark.parametrize("kind", LABELS)
def test_a_loaded_fit_predicts_exactly_whatever_its_labels(kind, path):
    labels = pd.Series(LABELS[kind])
    codes = ROWS.alt.map("abcd".index).to_numpy()
    rows = ROWS.assign(alt=labels.array.take(codes)).rename(columns={"x": "temps/é"})
    rows["sort"] = pd.Categorical(labels.array.take((codes + ROWS.case.to_numpy()) % 4))
    data = handmade.data(rows)
    model = rc.Model(
        random=["temps/é", "sort"], by_alternative=["size"], constants=True, base=labels.tolist()[1]
    )
    fit = handmade.fit(data, model)
    fit.save(path)
    loaded = rc.load(path)
    assert_same(fit, loaded)
    assert loaded.predict(data).equals(fit.predict(data))
    expected = data.alternatives.tolist()
    assert loaded.market_shares(data).index.tolist() == expected
    assert loaded.market_shares(data, draws=True).get_index("alternative").tolist() == expected
    assert loaded.elasticities(data, "size").get_index("changed").tolist() == expected


ATOMS = st.one_of(
    *(st.none(), st.booleans(), st.integers(), st.floats(allow_nan=False), st.binary()),
    *(st.text(st.characters(exclude_categories=["Cs"])), st.dates(), st.datetimes(), st.times()),
    *(st.timedeltas(), st.decimals(allow_nan=False), st.fractions(), st.uuids()),
    st.integers(-(10**17), 10**17).map(pd.Timedelta),
    st.integers(-500, 500).map(lambda n: pd.Period("2020Q1") + n),
)


@st.composite
def labels(draw, depth=2):
    """Atoms, and tuples and sets of labels. st.recursive warns of the size of its own repr."""
    kind = draw(st.sampled_from([None, tuple, frozenset])) if depth else None
    return kind(draw(st.lists(labels(depth - 1), max_size=3))) if kind else draw(ATOMS)


@given(labels())
def test_any_label_comes_back_equal_and_of_its_own_type(label):
    back = decode(json.loads(json.dumps(encode(label), allow_nan=False)))
    assert (back, type(back)) == (label, type(label))


def test_a_label_that_needs_pickle_is_refused_and_the_old_file_stays(path):
    handmade.fit(DATA).save(path)
    before = path.read_bytes()
    odd = {label: Path(label) for label in "abcd"}
    with pytest.raises(rc.DataError, match=r"cannot hold without pickle.*astype\(str\)"):
        handmade.fit(handmade.data(ROWS.assign(alt=ROWS.alt.map(odd)))).save(path)
    assert path.read_bytes() == before


def test_a_kernel_of_your_own_is_asked_for_and_a_built_in_one_is_not(path):
    fit = handmade.fit(DATA, dataclasses.replace(handmade.MODEL, kernel=handmade.softmax))
    fit.save(path)
    without = rc.load(path)
    assert without.distribution.mean().equals(fit.distribution.mean())
    with pytest.raises(rc.SpecificationError, match=r"'softmax'.*rc\.load\(path, kernel="):
        without.predict(DATA)
    without.save(path)
    assert rc.load(path, kernel=handmade.softmax).predict(DATA).equals(fit.predict(DATA))

    handmade.fit(DATA, dataclasses.replace(handmade.MODEL, kernel=rc.BinaryProbit())).save(path)
    assert rc.load(path).model.kernel == rc.BinaryProbit()
    assert rc.load(path, kernel=rc.BinaryProbit()).model.kernel == rc.BinaryProbit()
    with pytest.raises(rc.SpecificationError, match="without kernel="):
        rc.load(path, kernel=handmade.softmax)


def test_a_subclass_of_the_logit_is_not_loaded_as_the_logit(path):
    class Tempered(rc.Logit):
        def probabilities(self, design, points, fixed):
            return super().probabilities(design, points / 2, fixed)

    handmade.fit(DATA, dataclasses.replace(handmade.MODEL, kernel=Tempered())).save(path)
    with pytest.raises(rc.SpecificationError, match="'Tempered'"):
        rc.load(path).predict(DATA)


def test_a_fit_from_a_matrix_is_saved_without_it(path):
    rows = cases.choices()
    matrix = cases.slow_kernel(rows, cases.GRID.points, {"z": 0.7})
    fit = rc.fit_matrix(rc.FKRB(grid=cases.GRID), matrix, cases.long(rows))
    fit.save(path)
    assert_same(fit, rc.load(path))


def test_arviz_opens_the_file_and_it_can_be_overwritten_while_open(path):
    import arviz as az

    fit = handmade.fit(DATA, varying="fixed", n_points=150)
    fit.save(path)
    with az.from_netcdf(path) as tree:
        xr.testing.assert_equal(tree["posterior"].dataset, fit.to_datatree()["posterior"].dataset)
        table = az.summary(tree, var_names=["coefficient_mean"], kind="stats", round_to="none")
        assert_allclose(table["mean"], fit.distribution.mean(draws=True).mean(["chain", "draw"]))
        if os.name == "posix":
            rc.load(path).save(path)
    rc.load(path).save(path)
    assert_same(fit, rc.load(path))
    assert os.listdir(path.parent) == ["fit.nc"]


def test_draws_of_the_weights_are_stored_once(path):
    weights = np.random.default_rng(0).dirichlet(np.ones(100), 1000)
    draws = dataclasses.replace(
        handmade.fit(DATA).core.tastes.draws, shape=(2, 500), weights=weights
    )
    points = np.linspace(-3, 3, 100)[:, None]
    handmade.fit_of(cases.MODEL, DATA, points, weights.mean(axis=0), [0.7], draws).save(path)
    assert path.stat().st_size < 1.25 * weights.nbytes


@pytest.mark.slow
def test_a_comparison_survives_whatever_its_names(path):
    import arviz as az

    rows = cases.choices(120)
    data = cases.long(rows.assign(person=rows.person.map(lambda n: uuid.UUID(int=n))))
    grid = rc.FKRB(grid=cases.GRID, fixed={"z": 0.7})
    names = {"fkrb": grid, "a/b é": grid, "rcgrid": grid, "fit_1": rc.MultinomialLogit()}
    comparison = rc.compare(cases.MODEL, data, names, folds=2)
    comparison.save(path)
    assert_same(comparison, rc.load(path))
    with az.from_netcdf(path) as tree:
        assert set(tree.children) == {"fkrb", "fit_1", "fit_2", "fit_3", "rcgrid"}
        expected = comparison.trees["fit_1"]["posterior"].dataset
        xr.testing.assert_equal(tree["fit_3/posterior"].dataset, expected)


def test_a_truncated_file_says_so_wherever_it_is_cut(path):
    whole = (FORMAT_1 / "fit.nc").read_bytes()
    for size in [0, 5, 8, 100, *range(1000, len(whole), 4000), len(whole) - 1]:
        path.write_bytes(whole[:size])
        with pytest.raises(rc.DataError, match="truncated"):
            rc.load(path)


def test_a_changed_byte_in_the_numbers_is_noticed(path):
    handmade.fit(DATA, varying="weights", n_points=50).save(path)
    whole = path.read_bytes()
    with h5py.File(path) as file:
        names = ("rcgrid/header", "posterior/weight")
        chunks = [file[name].id.get_chunk_info(0) for name in names]
    for chunk in chunks:
        damaged = bytearray(whole)
        damaged[chunk.byte_offset + chunk.size // 2] ^= 1
        path.write_bytes(damaged)
        with pytest.raises(rc.DataError, match="damaged"):
            rc.load(path)


def test_a_foreign_newer_or_missing_file_says_so(path):
    path.write_text("case,alt\n1,a\n")
    with pytest.raises(rc.DataError, match="not an rcgrid file"):
        rc.load(path)
    handmade.fit(DATA).to_datatree().to_netcdf(path, engine="h5netcdf")
    with pytest.raises(rc.DataError, match=r"not an rcgrid file.*arviz\.from_netcdf"):
        rc.load(path)
    handmade.fit(DATA).save(path)
    with h5py.File(path, "r+") as file:
        file.attrs["rcgrid_format"] = 3
    with pytest.raises(rc.DataError, match=r"format 3, from a newer rcgrid.*Upgrade"):
        rc.load(path)
    with pytest.raises(rc.DataError, match=r"no file.*Did you mean 'fit\.nc'"):
        rc.load(path.with_name("fits.nc"))
    with pytest.raises(rc.DataError, match="cannot be read"):
        rc.load(path.parent)


def test_a_place_that_cannot_be_written_says_so(path):
    fit = handmade.fit(DATA)
    with pytest.raises(rc.DataError, match="folder does not exist"):
        fit.save(path / "fit.nc")
    with pytest.raises(rc.DataError, match="it is a folder"):
        fit.save(path.parent)


@posix
def test_saving_keeps_a_link_and_the_files_permissions(path):
    handmade.fit(DATA).save(path)
    path.chmod(0o600)
    link = path.with_name("link.nc")
    link.symlink_to(path)
    newer = handmade.fit(DATA, seed=1)
    newer.save(link)
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o600
    assert_same(newer, rc.load(path))


# The system ends the process at the very write that passes a limit on file size, so the kill always
# lands in the middle of the file. While the signal is ignored, that write fails as on a full disk.
_CUT_SHORT = """
import os, resource, signal, sys
import rcgrid as rc

fit = rc.load(sys.argv[1])
fit.save(sys.argv[2] + ".warm")
os.remove(sys.argv[2] + ".warm")
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))
try:
    fit.save(sys.argv[2])
except rc.DataError as error:
    print(error, os.listdir(os.path.dirname(sys.argv[2])), flush=True)
signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
fit.save(sys.argv[2])
"""


@pytest.mark.slow
@posix
def test_a_full_disk_or_a_kill_in_mid_write_leaves_the_old_file_whole(path):
    old = handmade.fit(DATA)
    old.save(path)
    command = [sys.executable, "-B", "-c", _CUT_SHORT, FORMAT_1 / "fit.nc", path]
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    assert run.returncode == -signal.SIGXFSZ, run.stderr
    assert "is unchanged. Save elsewhere. ['fit.nc']" in run.stdout
    assert [each.stat().st_size for each in path.parent.glob(".*.partial")] == [5000]
    assert_same(old, rc.load(path))


def test_files_of_format_1_load_for_ever():
    """These files are never to be written again. The README beside them says what they hold."""
    expected = json.loads((FORMAT_1 / "expected.json").read_text(encoding="utf-8"))
    rows = pd.DataFrame(expected["rows"])
    rows["alt"] = rows.alt.map({"a": "bus/tram", "b": "vélo", "c": 3})
    rows["age"] = pd.cut(rows.age, [0, 30, 60, 90])
    data = cases.long(rows)
    comparison = rc.load(FORMAT_1 / "comparison.nc", kernel=handmade.softmax)
    fits = {"single": rc.load(FORMAT_1 / "fit.nc"), **comparison.fits}
    assert list(fits) == list(expected["fits"])
    for name, fit in fits.items():
        known = expected["fits"][name]
        assert (fit.estimator, fit.draw_kind) == (known["estimator"], known["draws"])
        assert fit.log_likelihood == known["log_likelihood"]
        assert fit.fixed.to_dict() == known["fixed"]
        assert_allclose(fit.predict(data), known["predict"], rtol=1e-10)
        assert_allclose(fit.predict(data, draws=True)[-1, -1], known["last_draw"], rtol=1e-10)
        assert fit.estimator in repr(fit)
    assert fits["single"].tuning.penalty == expected["penalty"]
    assert fits["single"].tuning.curve["mse"].values[-1] == expected["last_mse"]
    assert fits["normal"].parameters["std_error"].to_dict() == expected["std_error"]
    assert fits["dirichlet"].to_datatree()["sample_stats/concentration"].shape == (2, 3)
    assert comparison.table["elpd"].to_dict() == expected["elpd"]
    assert_allclose(
        comparison.pointwise.sum("person").sel(estimator="normal"), expected["elpd"]["normal"]
    )


def test_files_of_format_2_load_for_ever():
    folder = FORMAT_1.with_name("format_2")
    expected = json.loads((folder / "expected.json").read_text(encoding="utf-8"))
    data = cases.long(pd.DataFrame(expected["rows"]), opt_out="c")
    comparison = rc.load(folder / "comparison.nc")
    assert comparison.table["hit_rate"].to_dict() == expected["hit_rate"]
    for name, known in expected["fits"].items():
        fit = comparison.fits[name]
        assert fit.fixed.to_dict() == known["fixed"]
        assert fit.distribution.sd().item() == pytest.approx(known["sd"], rel=1e-10)
        assert_allclose(fit.predict(data), known["predict"], rtol=1e-10)
        assert_allclose(fit.predict(data, draws=True)[-1, -1], known["last_draw"], rtol=1e-10)
        assert_allclose(fit.log_density(data), known["log_density"], atol=0.01)


def test_classes_and_smooth_weights_of_format_2_load_for_ever():
    folder = FORMAT_1.with_name("format_2")
    saved = json.loads((folder / "single_fits.json").read_text(encoding="utf-8"))
    data, known = cases.long(pd.DataFrame(saved["rows"])), saved["fits"]
    fits = {name: rc.load(folder / f"{name}.nc") for name in known}
    for name, fit in fits.items():
        assert fit.log_likelihood == known[name]["log_likelihood"]
        assert_allclose(fit.predict(data), known[name]["predict"], rtol=1e-10)
        assert_allclose(fit.log_density(data), known[name]["log_density"], rtol=1e-10)
    for name in ("latent_class", "logit_mixed"):
        last = fits[name].predict(data, draws=True)[-1, -1]
        assert_allclose(last, known[name]["last_draw"], rtol=1e-10)
        assert fits[name].selection.bic.tolist() == known[name]["bic"]
    members = fits["latent_class"].class_probabilities(data)
    assert_allclose(members, known["latent_class"]["class_probabilities"], rtol=1e-10)
    tuning = fits["likelihood_net"].tuning
    assert (tuning.loss, tuning.penalty) == ("likelihood", known["likelihood_net"]["penalty"])
    assert fits["logit_mixed"].details["basis"] == known["logit_mixed"]["basis"]


FORMAT_1_LABELS = [
    ('{"float": "-inf"}', -np.inf),
    ('{"tuple": ["a", 1, 2.5, true, null]}', ("a", 1, 2.5, True, None)),
    ('{"frozenset": [1]}', frozenset([1])),
    ('{"timestamp": "2020-01-02T03:04:00+01:00"}', pd.Timestamp("2020-01-02 03:04", tz="CET")),
    ('{"datetime": "2020-01-02T03:04:00"}', dt.datetime(2020, 1, 2, 3, 4)),
    ('{"date": "2020-01-02"}', dt.date(2020, 1, 2)),
    ('{"time": "03:04:00"}', dt.time(3, 4)),
    ('{"duration": [90, "s"]}', pd.Timedelta(seconds=90)),
    ('{"timedelta": [1, 2, 3]}', dt.timedelta(1, 2, 3)),
    ('{"period": [600, "M"]}', pd.Period("2020-01")),
    ('{"interval": [0, 30, "right"]}', pd.Interval(0, 30)),
    ('{"decimal": "0.10"}', Decimal("0.10")),
    ('{"fraction": "1/3"}', Fraction(1, 3)),
    ('{"uuid": "00000000-0000-0000-0000-000000000001"}', uuid.UUID(int=1)),
    ('{"bytes": "00ff"}', b"\x00\xff"),
]


@pytest.mark.parametrize(("text", "label"), FORMAT_1_LABELS)
def test_labels_of_format_1_keep_their_meaning(text, label):
    assert decode(json.loads(text)) == label
    assert decode(encode(label)) == label
