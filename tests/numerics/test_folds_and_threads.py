import gc
import threading
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

import rcgrid as rc
from rcgrid.numerics import threads
from rcgrid.numerics.folds import Folds
from rcgrid.numerics.simplex.quadratic import DenseQuadratic
from tests.cases import MODEL, choices, long


@given(st.integers(2, 12), st.integers(0, 800), st.integers(0, 1000))
def test_no_fold_is_empty_and_order_does_not_matter(count, extra, seed):
    clusters = np.arange(count + extra, dtype=np.uint64).repeat(2)
    assigned = Folds.for_clusters(clusters, count, seed).of(clusters)
    assert set(assigned) == set(range(count))
    assert (assigned[::2] == assigned[1::2]).all()
    backwards = Folds.for_clusters(clusters[::-1], count, seed)
    np.testing.assert_array_equal(backwards.of(clusters[:5]), assigned[:5])


def test_inner_folds_stay_even_inside_an_outer_one_with_the_same_seed():
    clusters = np.arange(5000, dtype=np.uint64)
    training = clusters[Folds.for_clusters(clusters, 5, 0, stream=1).of(clusters) != 0]
    assert np.bincount(Folds.for_clusters(training, 10, 0).of(training)).min() > 300


def test_too_few_clusters_are_refused():
    with pytest.raises(rc.SpecificationError, match=r"10 folds need.*has 3.*smaller folds"):
        Folds.for_clusters(np.arange(3, dtype=np.uint64), 10, 0)


def blas_threads():
    """Of NumPy's and SciPy's BLAS; solvers bring single-threaded ones of their own."""
    return {p["num_threads"] for p in threadpool_info() if "scipy_openblas" in p["filepath"]}


def test_threads_do_not_multiply_and_the_users_setting_survives(monkeypatch):
    gc.collect()  # Work that an earlier test's error left unfinished holds BLAS until then.
    monkeypatch.setattr(threads._local, "limit", 2, raising=False)
    list(threads.map_threads(abs, [1]))
    with threadpool_limits(2):
        inside = list(
            threads.map_threads(lambda _: (blas_threads(), threads.thread_count()), "abc")
        )
        assert inside == [({1}, 1)] * 3
        rc.FKRB().fit(MODEL, long(choices()))
        assert blas_threads() == {2}


def test_one_thread_is_used_if_the_user_asks_for_one(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    used = set(threads.map_threads(lambda _: threading.current_thread(), range(8)))
    assert used == {threading.current_thread()}


def test_an_interrupt_abandons_the_work_that_has_not_started(monkeypatch):
    monkeypatch.setattr(threads._local, "limit", 2, raising=False)
    started = []

    def work(item):
        started.append(item)
        time.sleep(0.001)
        if item == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        list(threads.map_threads(work, range(1000)))
    assert len(started) < 12


def test_an_interrupt_stops_a_penalty_path_that_another_thread_is_walking(monkeypatch):
    monkeypatch.setattr(threads._local, "limit", 2, raising=False)
    walking, solved = threading.Event(), []

    class Slow(DenseQuadratic):
        def descend(self, penalty, start):
            walking.set()
            threads._local.abandoned.wait(0.1)
            solved.append(penalty)
            return super().descend(penalty, start)

    def work(item):
        if item == "interrupted":
            walking.wait()
            raise KeyboardInterrupt
        Slow(np.eye(2), np.ones(2)).path(np.ones(101))

    with pytest.raises(KeyboardInterrupt):
        list(threads.map_threads(work, ["interrupted", "walking"]))
    assert 0 < len(solved) < 101


@pytest.mark.slow
def test_a_fit_is_identical_on_one_thread_and_on_several(monkeypatch):
    data, estimator = long(choices(3000)), rc.ElasticNet(grid=400, penalty="mse")
    weights = []
    for limit in (1, 3):
        monkeypatch.setattr(threads._local, "limit", limit, raising=False)
        weights.append(estimator.fit(MODEL, data).distribution.weights)
    np.testing.assert_array_equal(*weights)
