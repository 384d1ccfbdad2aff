"""Dask: on threads, and on a real cluster of worker processes on loopback."""

import os
import signal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from joblib import parallel_config

import rcgrid as rc
from tests.cases import GRID, MODEL, choices, long, uneven

pytestmark = pytest.mark.slow

ROLES = {"case": "case", "alternative": "alt", "choice": "chosen", "person": "person"}
ESTIMATOR = rc.ElasticNet(grid=GRID, penalty="mse")


class KillsItsWorkerOnce(rc.Logit):
    """The logit, except that the first worker to use it is killed."""

    def __init__(self, marker):
        vars(self).update(marker=marker, parent=os.getpid())

    def probabilities(self, design, points, fixed):
        if os.getpid() != self.parent and not self.marker.exists():
            self.marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return super().probabilities(design, points, fixed)


@pytest.fixture(scope="module")
def table():
    table = uneven(choices(700, 2))
    brand = np.random.default_rng(0).choice(["p", "q"], len(table))
    return table.assign(w=np.where(table.person < 150, 0, 1 + table.person // 200), brand=brand)


@pytest.fixture(scope="module")
def client():
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, silence_logs=50
    )
    with cluster, Client(cluster) as client:
        yield client


def assert_same(fit, expected):
    assert (fit.n_cases, fit.n_people) == (expected.n_cases, expected.n_people)
    assert fit.log_likelihood == pytest.approx(expected.log_likelihood, rel=1e-9)
    np.testing.assert_allclose(fit.distribution.weights, expected.distribution.weights, atol=1e-7)
    np.testing.assert_allclose(fit.fixed, expected.fixed, atol=1e-7)


@pytest.mark.parametrize("layout", ["whole people", "split cases", "scattered"])
@pytest.mark.parametrize("estimator", [ESTIMATOR, rc.FKRB(fixed="update", grid=15)])
def test_partitions_do_not_change_the_fit(table, layout, estimator):
    frame = {
        "whole people": lambda: dd.from_pandas(table.set_index("person"), npartitions=7),
        "split cases": lambda: dd.from_pandas(table, chunksize=1001),
        "scattered": lambda: dd.from_pandas(table.sample(frac=1, random_state=0), 3, sort=False),
    }[layout]()
    model = rc.Model(random=["x"], fixed=["z", "brand"], constants=True)
    fit = estimator.fit(model, rc.ChoiceData.from_long(frame, **ROLES, weight="w"))
    assert_same(fit, estimator.fit(model, long(table, weight="w")))


def test_the_first_step_uses_a_stated_sample_that_ignores_the_partitions(table):
    fits = [
        ESTIMATOR.fit(MODEL, rc.PartitionedData.from_long(frame, **ROLES, sample=200))
        for frame in (dd.from_pandas(table, npartitions=count) for count in (1, 4))
    ]
    assert_same(*fits)
    assert fits[0].details["first step"].endswith("on 200 people")
    assert_same(
        fits[0],
        rc.ElasticNet(grid=GRID, penalty="mse", fixed=fits[0].fixed).fit(MODEL, long(table)),
    )


def test_what_partitions_cannot_do_is_refused(table):
    data = rc.ChoiceData.from_long(dd.from_pandas(table, npartitions=2), **ROLES)
    with pytest.raises(rc.SpecificationError, match=r"in memory.*data.sample"):
        rc.NormalMixedLogit().fit(MODEL, data)
    with pytest.raises(rc.DataError, match=r"in memory.*data.sample"):
        ESTIMATOR.fit(MODEL, data).predict(data)
    with pytest.raises(rc.DataError, match=r"in memory.*data.sample"):
        rc.compare(MODEL, data, {"a": ESTIMATOR})
    restarting = dd.from_pandas(pd.concat([table, table], ignore_index=True), npartitions=2)
    with pytest.raises(rc.DataError, match=r"more than one|repeat"):
        rc.ChoiceData.from_long(restarting, **ROLES)


def test_a_cluster_reads_parquet_files_and_survives_a_killed_worker(client, table, tmp_path):
    dd.from_pandas(table, npartitions=5).to_parquet(tmp_path / "trips", write_index=False)
    data = rc.ChoiceData.from_long(dd.read_parquet(tmp_path / "trips"), **ROLES)
    marker = tmp_path / "killed"
    estimator = rc.ElasticNet(grid=GRID, penalty="mse", fixed={"z": 0.7})
    fit = estimator.fit(
        rc.Model(random=["x"], fixed=["z"], kernel=KillsItsWorkerOnce(marker)), data
    )
    assert marker.exists()
    assert_same(fit, estimator.fit(MODEL, long(table)))


def compared(table):
    estimators = {"net": ESTIMATOR, "logit": rc.MultinomialLogit()}
    return rc.compare(MODEL, long(table), estimators, folds=3).pointwise


def resampled(table):
    return rc.bootstrap(ESTIMATOR, MODEL, long(table), replicates=4).distribution.sd(draws=True)


def studied(_):
    design = rc.simulation.paper_continuous(n_cases=200, n_points=25)
    study = rc.simulation.run_study(
        design, {"net": rc.ElasticNet(grid=design.grid)}, replications=3
    )
    return study["value"]


@pytest.mark.parametrize("work", [compared, resampled, studied])
def test_parallel_work_runs_on_a_cluster_through_joblib(client, table, work):
    client.wait_for_workers(2)
    before = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
    with parallel_config(backend="dask"):
        remote = work(table)
    assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > before
    np.testing.assert_array_equal(remote, work(table))
