import os
import shutil
import signal
import subprocess
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import joblib
import numpy as np
import pytest
import xarray as xr

import rcgrid as rc
from rcgrid import simulation as sim
from rcgrid.estimators.squares import elastic_net

pytestmark = pytest.mark.slow

SMALL = sim.paper_discrete(n_cases=150, n_points=9)
ESTIMATORS = {"fkrb": rc.FKRB(grid=SMALL.grid), "net": rc.ElasticNet(grid=SMALL.grid, penalty=5.0)}


def run(experiment=SMALL, estimators=ESTIMATORS, **settings):
    return sim.run_study(experiment, estimators, **{"replications": 3, "workers": 1} | settings)


def assert_same(one, other):
    xr.testing.assert_identical(one.drop_vars("seconds"), other.drop_vars("seconds"))


@pytest.fixture
def simulated(monkeypatch):
    """The seeds of the data sets that get simulated."""
    seeds, original = [], sim.Experiment.simulate
    monkeypatch.setattr(
        sim.Experiment, "simulate", lambda self, seed: seeds.append(seed) or original(self, seed)
    )
    return seeds


@dataclass(frozen=True, kw_only=True)
class Unreliable(rc.FKRB):
    """Raises or falls short, depending on the data."""

    def _estimate(self, workspace):
        count = len(workspace.design.layout.chosen_rows)
        if count % 3 == 0:
            raise rc.ConvergenceError("out of luck")
        return replace(super()._estimate(workspace), converged=count % 3 == 1)


@pytest.mark.filterwarnings("ignore:.*edge:rcgrid.RcgridWarning")
def test_a_study_is_the_average_of_fits_made_one_at_a_time():
    study = run(replications=4, measures={"fit": lambda fit, data: fit.log_likelihood})
    fits = [ESTIMATORS["net"].fit(SMALL.model, SMALL.simulate(s)) for s in study["seed"].values]
    net = study.sel(estimator="net")
    squares = np.array([sim.rmise(fit, SMALL.truth, SMALL.box) ** 2 for fit in fits])
    root, own = np.sqrt(squares.mean()), [fit.log_likelihood for fit in fits]
    found = net[["estimate", "se"]].sel(metric=["rmise", "fit"]).to_dataarray()
    expected = [
        [root, np.mean(own)],
        [squares.std(ddof=1) / 2 / (2 * root), np.std(own, ddof=1) / 2],
    ]
    np.testing.assert_allclose(found, expected)
    assert len(set(own)) == 4


def test_several_experiments_get_their_own_estimators_and_survive_netcdf(tmp_path):
    cells = {"two": SMALL, "one/panel": sim.benchmark("skewed", n_random=1, cases_per_person=4)}
    study = run(cells, lambda e: {"fkrb": rc.FKRB(grid=rc.Grid.uniform(e.box, 3))}, replications=2)
    alone = run(estimators={"fkrb": ESTIMATORS["fkrb"]}, replications=2)
    assert_same(study.sel(experiment="two", drop=True), alone)
    assert study["estimate"].sel(experiment="one/panel", metric="mean_error[x2]").isnull()
    study.to_netcdf(tmp_path / "study.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "study.nc"), study)


def test_the_five_criteria_share_one_cross_validation(monkeypatch):
    calls, original = [], elastic_net.cross_validate
    monkeypatch.setattr(elastic_net, "cross_validate", lambda *a: calls.append(1) or original(*a))
    rules = ["one_se", "mse", "log_likelihood", "inside_log_likelihood", "accuracy"]
    run(estimators={r: rc.ElasticNet(grid=SMALL.grid, penalty=r) for r in rules}, replications=2)
    assert len(calls) == 2


def test_worker_processes_give_the_same_result_and_save_it(tmp_path, simulated):
    estimators = {"likelihood": rc.GridLikelihood(grid=SMALL.grid)}
    in_workers = run(estimators=estimators, workers=2, folder=tmp_path)
    assert_same(in_workers, run(estimators=estimators, folder=tmp_path))
    assert not simulated
    assert_same(in_workers, run(estimators=estimators))


def test_an_enclosing_joblib_backend_is_followed():
    with joblib.parallel_config("threading", n_jobs=2):
        assert_same(run(workers=None), run())


def test_failures_and_fits_that_fall_short_are_counted_and_reported(tmp_path):
    estimators = {**ESTIMATORS, "odd": Unreliable(grid=SMALL.grid)}
    for _ in ("computed", "read back"):
        with pytest.warns(rc.RcgridWarning) as caught:
            study = run(estimators=estimators, replications=12, folder=tmp_path)
        fate = np.array(
            [SMALL.simulate(s).to_frame().chosen.sum() % 3 for s in study["seed"].values]
        )
        assert study["n_failed"].values.tolist() == [0, 0, (fate == 0).sum()]
        assert study["n_unconverged"].values.tolist() == [0, 0, (fate == 2).sum()]
        failed, short = (str(warning.message) for warning in caught)
        assert f"'odd' failed in {(fate == 0).sum()} of 12" in failed
        assert "ConvergenceError: out of luck" in failed
        assert f"did not converge in {(fate == 2).sum()} of 12" in short
        kept = study["value"].sel(estimator="fkrb", metric="l1")[fate > 0]
        assert study["estimate"].sel(estimator="odd", metric="l1") == pytest.approx(kept.mean())


def test_a_study_in_which_nothing_can_be_fitted_says_so():
    with pytest.warns(rc.RcgridWarning, match="failed in 3 of 3.*The grid has the columns"):
        study = run(estimators={"wrong": rc.FKRB(grid=rc.Grid.uniform({"y": (0, 1)}, 2))})
    assert study["estimate"].isnull().all()


def test_more_replications_add_to_the_saved_ones_and_a_damaged_file_is_made_again(
    tmp_path, simulated
):
    seeds = run(folder=tmp_path)["seed"].values
    (next(tmp_path.iterdir()) / f"{seeds[1]}.json").write_bytes(b'{"settings": \xff')
    simulated.clear()
    longer = run(folder=tmp_path, replications=5)
    assert simulated == longer["seed"].values[[1, 3, 4]].tolist()
    assert_same(longer, run(replications=5))


@pytest.mark.parametrize(
    "changes",
    [
        {"seed": 1},
        {"experiment": sim.paper_discrete(n_cases=151, n_points=9)},
        {"experiment": replace(SMALL, truth=sim.Discrete(SMALL.grid))},
        {"experiment": replace(SMALL, box={"x1": (-4.5, 3.5), "x2": (-4.5, 3.0)})},
        {"estimators": ESTIMATORS | {"net": replace(ESTIMATORS["net"], penalty=6.0)}},
        {"estimators": ESTIMATORS | {"fkrb": rc.FKRB(grid=rc.Grid.halton(SMALL.box, 9))}},
        {"measures": {"one": lambda fit, data: 1}},
    ],
)
def test_replications_of_other_settings_are_neither_used_nor_lost(changes, tmp_path, simulated):
    first = run(folder=tmp_path, replications=1)
    assert_same(run(folder=tmp_path, replications=1, **changes), run(replications=1, **changes))
    assert_same(run(folder=tmp_path, replications=1), first)
    assert len(simulated) == 3


SCRIPT = """
import sys
import rcgrid as rc
from rcgrid import simulation as sim

def announce(fit, data):
    print("fitted", flush=True)
    sys.stdin.readline()
    return fit.log_likelihood

experiment = sim.paper_discrete(n_cases=150, n_points=9)
estimators = {"likelihood": rc.GridLikelihood(grid=experiment.grid)}
measures = {"fit": announce}
study = sim.run_study(
    experiment, estimators, replications=5, measures=measures, folder="kept", workers=1
)
print(study["value"].values.tolist())
"""


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_killed_study_resumes_in_a_new_process_and_ends_as_if_never_stopped(tmp_path):
    # A copy, since an edit to the source between the two runs would rightly start afresh.
    shutil.copytree(Path(rc.__file__).parent, tmp_path / "rcgrid")
    (tmp_path / "script.py").write_text(SCRIPT)
    command, pipe = [sys.executable, "script.py"], subprocess.PIPE
    with subprocess.Popen(command, cwd=tmp_path, stdin=pipe, stdout=pipe, text=True) as process:
        process.stdin.write("\n" * 3)
        process.stdin.flush()
        seen = [process.stdout.readline() for _ in range(4)]
        process.kill()
    assert (seen, process.returncode) == (["fitted\n"] * 4, -signal.SIGKILL)

    *fitted, values = subprocess.check_output(
        command, cwd=tmp_path, input="", text=True
    ).splitlines()
    assert len(fitted) == 2
    whole = run(
        estimators={"likelihood": rc.GridLikelihood(grid=SMALL.grid)},
        measures={"fit": lambda fit, data: fit.log_likelihood},
        replications=5,
    )
    assert values == str(whole["value"].values.tolist())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"experiment": [SMALL]}, "must be an Experiment"),
        ({"estimators": [rc.FKRB()]}, "a text name"),
        ({"estimators": rc.FKRB()}, "a text name"),
        ({"estimators": {"a": rc.FKRB}}, r"Call it: FKRB\(\)"),
        ({"replications": 0}, "1 or more"),
        ({"measures": {"a": 1}}, "must name functions"),
        ({"measures": {"rmise": lambda fit, data: 0}}, "built-in metric"),
        ({"measures": {"a": lambda fit, data: fit.fixed}}, "Return one number"),
        ({"folder": __file__}, "cannot be kept in"),
    ],
)
def test_a_faulty_study_is_refused_with_its_remedy(changes, message):
    with pytest.raises(rc.SpecificationError, match=message):
        run(**changes)
