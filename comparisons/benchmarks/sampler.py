"""Effective draws per second of mass exchange, beside ``pm.Dirichlet`` under nutpie.

Both get four chains on the same cores and pay for their tuning; compiling is timed apart. A rate
is the least bulk effective size, over the means, the standard deviations and the marginal CDFs
between their 5% and 95% points, per second.
"""

import os
import tempfile
import warnings
from dataclasses import replace
from unittest import mock

import numpy as np
from scipy import stats

import rcgrid as rc
from comparisons.benchmarks.harness import Row, isolated, require_agreement, timed
from comparisons.replicate.mode_canada import MODEL
from rcgrid import simulation as sim
from rcgrid.numerics.threads import single_blas, thread_count
from rcgrid.tastes.convergence import Convergence, watched_quantities

_PEER_DRAWS = 500


def _fit(model: rc.Model, data: rc.ChoiceData, **settings: object) -> rc.Fit:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rc.RcgridWarning)  # Convergence is reported in the rows.
        return rc.DirichletMixture(**settings).fit(model, data)


def _convergence(fit: rc.Fit) -> Convergence:
    return Convergence.of(watched_quantities(fit.core.tastes, ()))


def _first_fit_seconds() -> float:
    """How much longer a tiny fit takes the first time, leaving out the import of PyMC."""
    import rcgrid.bayes  # noqa: F401

    design = sim.paper_continuous(n_cases=100, n_points=10)
    data, settings = design.simulate(), {"grid": design.grid, "draws": 10, "tune": 20, "chains": 1}
    first, second = (timed(lambda: _fit(design.model, data, **settings))[1] for _ in range(2))
    return first - second


def _peer(design: sim.Experiment, data: rc.ChoiceData) -> tuple[rc.Fit, float, float]:
    """The same posterior as a PyMC user would write it: its fit, compile time and run time."""
    import nutpie
    import pymc as pm

    from rcgrid import bayes

    logs = bayes.kernel_log_probabilities(design.model, data, design.grid).eval(mode="FAST_COMPILE")
    # The outside good is last, where a choice of -1 points.
    likelihoods = np.exp(logs[np.arange(data.n_cases), data.core.layout.chosen])
    size = len(design.grid)
    with pm.Model() as model:
        concentration = pm.LogNormal("concentration", np.log(10.0), 1.0)
        weight = pm.Dirichlet("weight", concentration / size * np.ones(size))
        pm.Potential("choice", pm.math.log(pm.math.dot(likelihoods, weight)).sum())
    compiled, compile_seconds = timed(lambda: nutpie.compile_pymc_model(model))
    length = {"draws": _PEER_DRAWS, "tune": _PEER_DRAWS, "chains": 4, "cores": thread_count()}
    with single_blas():
        tree, seconds = timed(lambda: nutpie.sample(compiled, seed=1, progress_bar=False, **length))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rc.ConvergenceWarning)
        fit = rc.fit_from_draws(design.model, data, design.grid, tree["posterior"]["weight"])
    return fit, compile_seconds, seconds


def _rate(convergence: Convergence, seconds: float) -> str:
    return f"{convergence.effective_size / seconds:.3g}/s, R-hat {convergence.r_hat:.3f}"


def _race(work: str, design: sim.Experiment, least: float) -> tuple[Row, float]:
    data = design.simulate()
    fit, seconds = timed(lambda: _fit(design.model, data, grid=design.grid))
    peer, compile_seconds, peer_seconds = _peer(design, data)
    means = [each.distribution.mean(draws=True) for each in (fit, peer)]
    gap = abs(means[0].mean(("chain", "draw")) - means[1].mean(("chain", "draw")))
    in_sds = float((gap / means[0].std(("chain", "draw"))).max())
    require_agreement("The two samplers' means, in posterior standard deviations,", in_sds, 1.0)
    ours, theirs = _convergence(fit), _convergence(peer)
    ratio = (ours.effective_size / seconds) / (theirs.effective_size / peer_seconds)
    row = Row(
        work=work,
        ours=_rate(ours, seconds),
        beside=f"`pm.Dirichlet`, nutpie: {_rate(theirs, peer_seconds)}",
        result=f"{ratio:,.1f} times the rate",
        target=f"at least {least:g}",
        met=ratio >= least,
    )
    return row, compile_seconds


def _with_defaults(work: str, model: rc.Model, data: rc.ChoiceData, **settings: object) -> Row:
    fit, seconds = timed(lambda: _fit(model, data, **settings))
    found = _convergence(fit)
    return Row(
        work=f"Default settings: {work}",
        ours=f"{seconds:.1f} s, {found.effective_size / seconds:.3g} effective draws/s",
        result=str(found),
        target="1.01 and 400",
        met=found.r_hat <= 1.01 and found.effective_size >= 400,
    )


def run() -> list[Row]:
    with tempfile.TemporaryDirectory() as empty, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=empty):
        our_compile, _ = isolated(_first_fit_seconds)
    _first_fit_seconds()

    small = sim.paper_continuous(n_cases=1000, n_points=100)
    flat = {name: stats.uniform(low, high - low) for name, (low, high) in small.box.items()}
    diffuse = replace(small, truth=sim.Independent(flat))
    first, their_compile = _race("Effective draws: 1,000 cases, 100 points", small, 100)
    second, _ = _race("The same, with tastes uniform on the box", diffuse, 1)
    compiling = Row(
        work="Compiling the sampler",
        ours=f"{our_compile:.1f} s, once after installing",
        beside=f"nutpie: {their_compile:.1f} s for the model, with PyTensor's cache as it was",
    )
    large = sim.paper_continuous(n_cases=10_000, n_points=250)
    swiss = rc.Model(random=["time"], fixed=["cost"], constants=True)
    return [
        first,
        second,
        compiling,
        _with_defaults("10,000 cases, 250 points", large.model, large.simulate(), grid=large.grid),
        _with_defaults("ModeCanada", MODEL, rc.datasets.mode_canada()),
        _with_defaults("the Swissmetro panel", swiss, rc.datasets.swissmetro()),
    ]
