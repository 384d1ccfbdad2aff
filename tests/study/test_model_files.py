import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rcgrid as rc
from rcgrid.data import datasets
from rcgrid.estimators.registry import METHODS
from rcgrid.spec.terms import Terms
from rcgrid.study.loading import load_to_fit, load_to_predict
from rcgrid.study.model_file import ModelFile
from rcgrid.study.report.analysis import check_report
from rcgrid.study.scenarios import check_scenarios

MODELS = Path(__file__).parents[2] / "models"
GRID = "grid = { ranges = { time = [-5, 2] }, per_axis = 15 }"
BOX = {"time": (-5, 2)}


def with_filter(condition):
    return "[data]", f'[data]\nfilter = "{condition}"'


def check(file, data):
    terms = [Terms.learn(file.model(), data)]
    check_report(file.report, terms, data, "report")
    check_scenarios(file.scenarios, terms, data, file.derived)


def load(path):
    return load_to_fit(ModelFile.read(path), None)


@pytest.mark.parametrize("name", rc.datasets.__all__)
def test_each_bundled_data_set_has_a_sound_model_file(name):
    file = ModelFile.read(MODELS / f"{name}.toml")
    data = load_to_fit(file, None).data
    check(file, data)
    assert len(file.estimators()) >= 3
    prepared = getattr(rc.datasets, name)()
    assert (data.n_cases, data.n_people) == (prepared.n_cases, prepared.n_people)


def test_the_wide_swissmetro_file_gives_biogemes_logit():
    file = ModelFile.read(MODELS / "swissmetro.toml")
    loaded = load_to_fit(file, None)
    assert (loaded.rows_read, loaded.rows_dropped) == (10_728, 10_728 - 6_768)
    fit = file.estimators(["logit"])["logit"].fit(file.model(), loaded.data)
    assert fit.log_likelihood == pytest.approx(-5331.252, abs=1e-3)


def test_every_estimator_is_a_method():
    public = [getattr(rc, name) for name in rc.__all__ if not name.endswith("Estimator")]
    assert set(METHODS.values()) == {each for each in public if hasattr(each, "_settings")}


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        (GRID, {"grid": rc.Grid.uniform(BOX, 15)}),
        ("grid = 40\nfixed = { cost = -1 }", {"grid": 40, "fixed": {"cost": -1}}),
        ("grid = { ranges.time = [-5, 2], size = 9 }", {"grid": rc.Grid.halton(BOX, 9)}),
        (
            "grid = { ranges.time = [-5, 2], size = 8, sequence = 'sobol', seed = 3 }",
            {"grid": rc.Grid.sobol(BOX, 8, seed=3)},
        ),
        ("grid.points.time = [0, -2.5]", {"grid": rc.Grid.from_points({"time": [0, -2.5]})}),
        ("grid.file = 'points.csv'", {"grid": rc.Grid.from_points({"time": [0, -2.5]})}),
        ("limits.time = [-inf, 0]", {"limits": {"time": [-np.inf, 0]}}),
        (
            "constraints = [{ kind = 'known_mean', coefficient = 'time', value = -1 }]",
            {"constraints": [rc.constraints.KnownMean("time", -1)]},
        ),
    ],
)
def test_settings_make_the_same_estimator_as_python(project, settings, expected):
    Path("points.csv").write_text("time\n0\n-2.5\n")
    (made,) = ModelFile.read(project(GRID, settings)).estimators().values()
    assert made == rc.ElasticNet(penalty=20, first_step=rc.MultinomialLogit(), **expected)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_a_file_saved_on_windows_reads_the_same(project, model_text, encoding):
    text = f"# Montréal{model_text}"
    Path("windows.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert ModelFile.read(Path("windows.toml")).text == text


def test_the_data_path_starts_from_the_model_file(project, trips):
    Path("models").mkdir()
    path = project('"trips.csv"', r"'..\trips.csv'").rename("models/model.toml")
    assert load(path).data.to_frame()["time"].tolist() == ((trips.ride + trips.wait) / 60).tolist()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[model]", "[modle]", "unknown key, 'modle'. Did you mean 'model'?"),
        ("random", "randon", "[model] has an unknown key, 'randon'. Did you mean 'random'?"),
        ("penalty", "penalti", "Did you mean 'penalty'?"),
        ("per_axis", "per_axes", "[estimators.mine.grid] has an unknown key"),
        ("[data]", "[data]\nsheet = 2", "It belongs under [data.read]"),
        ("[data]", "", "It belongs under [data]"),
        ('case = "trip"', "", "[long] lacks 'case'"),
        ('choice = "chosen"', "", "fitting needs the choices"),
        ("[model]", "[model]\nconstants = 'no'", 'constants must be true or false, not "no"'),
        ("= 20", "= true", "penalty must be a number or text"),
        ("= 20", "= -1", "In [estimators.mine]: penalty must be a finite number"),
        ('"elastic_net"', '"elasticnet"', "Did you mean 'elastic_net'?"),
        ('method = "elastic_net"', "", 'add method = "..."'),
        ("per_axis = 15", "per_axis = 15, size = 3", "makes no grid"),
        ("[-5, 2]", "[-5]", "a pair such as"),
        ("[data]", "[data]\ndataset = 'train'", "both file and dataset"),
        ('file = "trips.csv"', "dataset = 'swismetro'", "Did you mean 'swissmetro'?"),
        ('file = "trips.csv"', "", "names no data"),
        ('"trips.csv"', '"trip.csv"', "trip.csv"),
        ('"trips.csv"', '"C:\\Users\\trips.csv"', "forward slashes"),
        ('"trip"', "\u201ctrip\u201d", "curly quotes"),
        ('"trip"', "trip", "line 9"),
        ("ride +", "rid +", "In [derived] time: The table has no column 'rid'. Did you mean"),
        (*with_filter("cost"), "true or false on each row"),
        (*with_filter("cost < 0"), "drops all 900 rows"),
        ('["cost"]', '["cots"]', "Did you mean 'cost'?"),
        ("[model]", "[report]\nwtp = 'time'\n[model]", "needs the price"),
        ("[model]", "[report]\nelasticities = 'tme'\n[model]", "Did you mean 'time'?"),
        ('"mode"', '"trip"', "use a [wide] section"),
    ],
)
def test_a_mistake_gives_one_message_and_writes_nothing(project, rcgrid, old, new, message):
    result = rcgrid("fit", project(old, new))
    assert (result.exit_code, result.stdout, result.stderr.count("Error")) == (1, "", 1)
    assert message in " ".join(result.stderr.split())
    assert not Path("rcgrid-results").exists()


@pytest.mark.parametrize("outside_good", ["true", "false"])
def test_a_case_whose_choice_is_filtered_goes_whole_and_is_counted(project, trips, outside_good):
    path = project(
        *with_filter("mode != 'bus'"), "[long]", f"[long]\noutside_good = {outside_good}"
    )
    by_bus = trips.query("mode == 'bus'")["chosen"].sum()
    with pytest.warns(rc.RcgridWarning, match=f"{by_bus} cases have a chosen row"):
        loaded = load(path)
    assert (loaded.cases_dropped, loaded.data.n_cases) == (by_bus, 300 - by_bus)
    assert loaded.rows_dropped == 300 + 2 * by_bus
    assert f"{by_bus} cases whose chosen row" in loaded.facts()["rows"]


def test_rows_that_the_filter_cannot_judge_are_dropped_and_counted_apart(project, trips):
    age = np.select([trips["trip"] <= 10, trips["trip"] <= 30], [np.nan, 12], 40)
    trips.assign(age=age).to_csv("trips.csv", index=False)
    loaded = load(project(*with_filter("age >= 18")))
    assert (loaded.rows_dropped, loaded.rows_unknown, loaded.data.n_cases) == (90, 30, 270)


def test_categorical_makes_dummies_of_a_derived_code(project):
    path = project("[derived]", "categorical = 'Band'\n[derived]\nband = 'ride // 50'")
    terms = Terms.learn(rc.Model(fixed=["band"]), load(path).data)
    assert terms.fixed_names == ("band[1]", "band[2]")


def predicting(path, new, columns=("time", "cost"), filtered=True):
    new.to_csv("new.csv", index=False)
    file = ModelFile.read(path)
    return load_to_predict(file, Path("new.csv"), columns, filtered=filtered, is_own=False)


def test_new_data_needs_only_what_leads_to_the_model(project, trips):
    path = project(
        *with_filter("chosen >= 0 and mode != 'bus'"),
        "[derived]",
        "[derived]\nunused = 'absent * 2'",
        "[long]",
        "[long]\nweight = 'w'\ncluster = 'town'",
    )
    with pytest.warns(rc.RcgridWarning, match="has no choices"):
        loaded = predicting(path, trips.drop(columns="chosen"))
    assert (loaded.rows_dropped, loaded.data.n_cases) == (300, 300)
    assert predicting(path, trips, filtered=False).rows_dropped == 0


def test_a_new_wide_file_needs_no_choice_or_person_and_keeps_its_row_numbers(project):
    new = datasets.read_bundled("swissmetro").head(3).drop(columns=["CHOICE", "ID"])
    with pytest.warns(rc.RcgridWarning, match="has no choices"):
        data = predicting(MODELS / "swissmetro.toml", new.assign(PURPOSE=[1, 2, 3])).data
    by_car = data.to_frame().query("alternative == 'car'").set_index("case")["time"]
    assert by_car.to_dict() == {1: new["CAR_TT"][0] / 100, 3: new["CAR_TT"][2] / 100}


def test_a_replaced_column_is_never_used_as_it_came(project, trips):
    path = project("[derived]", "[derived]\nCost = 'cost * rate'")
    frame = predicting(path, trips.assign(rate=2)).data.to_frame()
    np.testing.assert_allclose(frame["Cost"], 2 * trips["cost"])
    assert "cost" not in frame
    with pytest.raises(rc.DataError, match="no column 'rate'"):
        predicting(path, trips)


def test_lines_skipped_in_the_fitted_file_are_kept_in_a_new_one(project, trips):
    path = project("[derived]", "[data.read]\nskip = [2]\n[derived]")
    assert predicting(path, trips).rows_read == 900
    units = pd.DataFrame([["id", "name", "flag", "min", "min", "EUR"]], columns=trips.columns)
    assert predicting(path, pd.concat([units, trips])).rows_read == 900


def test_the_simulated_experiment_recovers_the_values_that_its_file_states():
    file = ModelFile.read(MODELS / "treatments.toml")
    data = load_to_fit(file, None).data
    check(file, data)
    found = file.estimators(["normal"])["normal"].fit(file.model(), data).parameters
    truth = [-1, -0.9, -0.5, -0.4, -1.2, -0.6, -0.35, -0.8, 0.6, 0.3, 0.15]
    assert ((found.estimate - truth).abs() < 3 * found.std_error).all()


def test_a_model_file_has_keys_for_frequencies_coding_and_an_offset(tmp_path):
    rows = ["case,dose,chosen,size,n"]
    for case, (dose, n) in enumerate([(10, 30), (20, 70)]):
        rows += [f"{case},{each},{int(each == dose)},{each / 10},{n}" for each in (10, 20)]
    (tmp_path / "counts.csv").write_text("\n".join(rows))
    (tmp_path / "model.toml").write_text(
        '[data]\nfile = "counts.csv"\ncategorical = "dose"\n'
        '[long]\ncase = "case"\nchoice = "chosen"\nfrequency = "n"\n'
        '[model]\nfixed = "dose"\nreference = { dose = 20 }\ncoding = "effects"\n'
        'offset = "log(size)"\n'
    )
    file = ModelFile.read(tmp_path / "model.toml")
    fit = rc.MultinomialLogit().fit(file.model(), load_to_fit(file, None).data)
    assert fit.n_people == 100
    assert fit.fixed["dose[10]"] == pytest.approx(math.log(2 * 30 / 70) / 2, abs=1e-5)
