"""Absurd sizes are refused before any estimator runs, however much memory there is."""

import numpy as np
import pytest

import rcgrid as rc
from rcgrid.estimators.workspace import Workspace
from rcgrid.numerics import memory
from tests import cases

DATA = cases.long(cases.choices(40))
BOX = {"x": (-1, 1), "z": (-1, 1)}
GRID_ESTIMATORS = [rc.FKRB, rc.ElasticNet, rc.GridLikelihood, rc.DirichletMixture]
SAMPLERS = [rc.BayesianNormalMixedLogit, rc.DirichletMixture]
ABSURD = [
    *(kind(grid=9_000_000) for kind in GRID_ESTIMATORS),
    *(kind(**{size: 10**9}) for kind in SAMPLERS for size in ("draws", "tune", "chains")),
    *(kind(draws=1, tune=0, chains=10**5) for kind in SAMPLERS),
    rc.BayesianNormalMixedLogit(draws=np.int64(2**62)),
    rc.BayesianNormalMixedLogit(nodes=10**8),
    rc.NormalMixedLogit(nodes=10**8),
    rc.FKRB(first_step=rc.NormalMixedLogit(nodes=10**8)),
    rc.SmoothMixture(draws=10**7),
    rc.FKRB(grid=10**6, constraints=lambda weights, points: []),
]


@pytest.fixture(autouse=True)
def _a_huge_machine_on_which_nothing_may_be_fitted(monkeypatch):
    monkeypatch.delenv("RCGRID_MEMORY_GB", raising=False)
    monkeypatch.setattr(memory, "machine_memory", lambda: 10**13)
    monkeypatch.setattr(rc.NormalMixedLogit, "_search", lambda *_: pytest.fail("It was fitted."))


def refused():
    return pytest.raises(rc.SpecificationError, match=r"would.*Use fewer.*RCGRID_MEMORY_GB")


@pytest.mark.parametrize("estimator", ABSURD, ids=lambda estimator: type(estimator).__name__)
def test_an_absurd_size_is_refused_before_anything_is_fitted(estimator):
    with refused():
        estimator.fit(cases.MODEL, DATA)
    with refused():
        rc.compare(cases.MODEL, DATA, {"first": rc.NormalMixedLogit(), "absurd": estimator})
    with refused():
        rc.bootstrap(estimator, cases.MODEL, DATA)


@pytest.mark.parametrize("kind", SAMPLERS)
def test_so_are_a_billion_draws_from_the_prior(kind):
    with refused():
        kind(draws=10**9).sample_prior(cases.MODEL, DATA)


def test_so_are_too_many_replicates_folds_or_workers():
    with refused():
        rc.bootstrap(rc.FKRB(), cases.MODEL, DATA, replicates=10**7)
    with pytest.raises(rc.SpecificationError, match="1,000,000 workers"):
        rc.bootstrap(rc.FKRB(), cases.MODEL, DATA, workers=10**6)
    with pytest.raises(rc.SpecificationError, match="folds need at least"):
        rc.ElasticNet(folds=10**9).fit(cases.MODEL, DATA)


def test_a_lattice_of_nine_million_points_is_refused_unless_the_user_insists(monkeypatch):
    with refused():
        rc.Grid.uniform(BOX, per_axis=3000)
    monkeypatch.setenv("RCGRID_MEMORY_GB", "inf")
    assert len(rc.Grid.uniform(BOX, per_axis=1500)) == 2_250_000


def test_the_largest_grid_in_the_manual_passes_on_four_gigabytes(monkeypatch):
    monkeypatch.setattr(memory, "machine_memory", lambda: 4 * 10**9)
    workspace, grid = Workspace(rc.Model(random=["x", "z"]), DATA), rc.Grid.halton(BOX, 83_251)
    for kind in (rc.FKRB, rc.ElasticNet, rc.GridLikelihood):
        kind(grid=grid).check_size(workspace)
