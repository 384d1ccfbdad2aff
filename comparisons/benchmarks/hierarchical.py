"""``HierarchicalBayes`` beside bayesm's ``rhierMnlRwMixture``, on bayesm's data and on segments."""

import subprocess
import tempfile
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
from scipy.special import ndtr

import rcgrid as rc
from comparisons.benchmarks import r_peer
from comparisons.benchmarks.harness import Row, require_agreement

ITERATIONS = 20_000
_EXPORTS = {
    "camera": """do.call(rbind, lapply(seq_along(camera), function(i)
        cbind(i, rep(camera[[i]]$y, each = 5) == 1:5, camera[[i]]$X)))""",
    "margarine": "margarine$choicePrice",
}


@dataclass(frozen=True)
class Study:
    """Cases with (case, alternative, term) columns ``x``, in order of person."""

    x: np.ndarray
    chosen: np.ndarray
    person: np.ndarray
    held_out: np.ndarray

    @property
    def model(self) -> rc.Model:
        return rc.Model(random=[f"x{j}" for j in range(self.x.shape[2])])

    def table(self) -> pd.DataFrame:
        n_cases, size, n_terms = self.x.shape
        case, alt = np.divmod(np.arange(n_cases * size), size)
        return pd.DataFrame(self.x.reshape(-1, n_terms), columns=self.model.random).assign(
            case=case,
            alt=alt,
            person=np.unique(self.person, return_inverse=True)[1][case] + 1,
            choice=(self.chosen[case] == alt).astype(int),
            held_out=self.held_out[case],
        )

    def data(self, held_out: bool = False) -> rc.ChoiceData:
        table = self.table().query(f"held_out == {held_out}")
        return rc.ChoiceData.from_long(
            table, case="case", alternative="alt", choice="choice", person="person"
        )

    def score(self, fit: rc.Fit) -> float:
        """The log-probability of the held-out choices, each given the person's fitted ones."""
        chances = np.asarray(fit.predict(self.data(True), given=self.data()))
        return float(np.log(chances[self.table().query("held_out").choice == 1]).sum())


def from_bayesm(name: str) -> np.ndarray:
    code = f'data({name}, package = "bayesm"); write.table({_EXPORTS[name]}, "", row.names = FALSE)'
    lines = subprocess.check_output(["Rscript", "-e", code], text=True).splitlines()
    return np.loadtxt(lines[1:])


def camera() -> Study:
    """332 people, ten coefficients, tasks 1 to 12 fitted and 13 to 16 held out."""
    rows = from_bayesm("camera").reshape(-1, 5, 12)
    task = np.arange(len(rows)) % 16
    return Study(rows[..., 2:], rows[..., 1].argmax(axis=1), rows[:, 0, 0], task >= 12)


def margarine(brands: tuple[int, ...] = (0, 1, 2, 3, 4, 6)) -> Study:
    """The six brands of bayesm's example. The last of a household's purchases is held out."""
    rows = from_bayesm("margarine")
    rows = rows[np.isin(rows[:, 1] - 1, brands)]
    constants = np.tile(np.eye(len(brands))[:, 1:], (len(rows), 1, 1))
    x = np.dstack([constants, np.log(rows[:, 2:][:, brands])])
    is_last = np.append(np.diff(rows[:, 0]) != 0, True)
    is_only = is_last & np.roll(is_last, 1)
    return Study(x, np.searchsorted(brands, rows[:, 1] - 1), rows[:, 0], is_last & ~is_only)


def simulated(tastes: np.ndarray, n_cases: int, rng: np.random.Generator) -> Study:
    """Choices among four alternatives with standard normal columns."""
    person = np.repeat(np.arange(len(tastes)), n_cases)
    x = rng.normal(size=(len(person), 4, tastes.shape[1]))
    utilities = np.einsum("cjk,ck->cj", x, tastes[person]) + rng.gumbel(size=x.shape[:2])
    return Study(x, utilities.argmax(axis=1), person, np.zeros(len(person), dtype=bool))


def fitted(estimator: rc.Estimator, study: Study) -> tuple[rc.Fit, float, float]:
    """The fit, and its seconds of CPU time and of wall time."""
    data, cpu, wall = study.data(), time.process_time(), time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=rc.RcgridWarning):
        fit = estimator.fit(study.model, data)
    return fit, time.process_time() - cpu, time.perf_counter() - wall


def warm_up() -> None:
    """Compile, and load what a first fit loads."""
    study = simulated(np.ones((20, 3)), 3, np.random.default_rng(0))
    fitted(rc.HierarchicalBayes(draws=10, tune=10), study)


def convergence(fit: rc.Fit) -> str:
    found = fit.diagnostics
    return f"R-hat {found.r_hat:.3f}, effective size {found.effective_size:,.0f}"


def _bayesm(study: Study, components: int) -> tuple[float, float, list[np.ndarray]]:
    """CPU seconds, the score, and (draw, component, ...) shares, means and deviations."""
    rows = study.table()[["person", "held_out", "choice", *study.model.random]].to_numpy(float)
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "rows.txt"), rows)
        np.savetxt(Path(folder, "settings.txt"), [study.x.shape[1], ITERATIONS, components])
        script = Path(__file__).with_suffix(".R").resolve()
        subprocess.run(["Rscript", script], cwd=folder, check=True, stdout=subprocess.DEVNULL)
        seconds, score = np.loadtxt(Path(folder, "result.txt"))
        lines = np.loadtxt(Path(folder, "mixtures.txt"))
    draws = lines.reshape(-1, components, lines.shape[1])
    return seconds, score, np.split(draws, [1, 1 + study.x.shape[2]], axis=2)


def _least_size(moments: np.ndarray) -> float:
    """The least bulk effective size of (chain, draw, quantity) draws."""
    return min(float(az.ess(each)) for each in np.moveaxis(moments, 2, 0))


def _panel(name: str, study: Study, has_targets: bool) -> list[Row]:
    seconds, their_score, (_, means, deviations) = _bayesm(study, 1)
    theirs = np.dstack([means, deviations]).swapaxes(0, 1)
    their_rate, rows = _least_size(theirs) / seconds, []
    for work, estimator in (
        (f"`HierarchicalBayes(components=1)`, {name}", rc.HierarchicalBayes(components=1)),
        ("The same with `draws=2500`", rc.HierarchicalBayes(components=1, draws=2500)),
    ):
        fit, cpu, _ = fitted(estimator, study)
        ours = np.dstack([fit.distribution.mean(draws=True), fit.distribution.sd(draws=True)])
        # The priors differ, so the two agree only to about the posterior's own spread.
        gaps = (ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1))) / ours.std(axis=(0, 1))
        require_agreement("In posterior deviations, the moments", np.median(np.abs(gaps)), 1.0)
        rate = _least_size(ours) / cpu
        rows.append(
            Row(
                work=work,
                ours=f"{rate:.0f} effective draws a CPU second; score {study.score(fit):.1f}",
                beside=f"bayesm: {their_rate:.2f} in {seconds:.0f} s; score {their_score:.1f}",
                result=f"{rate / their_rate:.0f} times the rate",
                target="at least 50",
                met=bool(rate >= 50 * their_rate),
            )
        )
    fit, cpu, wall = fitted(rc.HierarchicalBayes(), study)
    score = study.score(fit)
    default = Row(
        work=f"`HierarchicalBayes()`, {name}",
        ours=f"{wall:.0f} s ({cpu:.0f} of CPU); score {score:.1f}",
        beside=f"bayesm, one normal: score {their_score:.1f}",
        result=convergence(fit),
        target=f"converged{' in 30 s' * has_targets}, and no worse",
        met=fit.converged and score >= their_score and (wall <= 30 or not has_targets),
    )
    return [*rows, default]


def _segments() -> Row:
    rng, shares, deviation = np.random.default_rng(0), np.array([0.5, 0.3, 0.2]), 0.35
    centres = rng.normal(size=(3, 12))
    study = simulated(rng.normal(centres[rng.choice(3, 500, p=shares)], deviation), 12, rng)
    knots = np.linspace(centres.min(axis=0) - 1, centres.max(axis=0) + 1, 50)
    truth = np.einsum("c,lck->lk", shares, ndtr((knots[:, None] - centres) / deviation))

    def error_of(fit: rc.Fit) -> float:
        cdfs = [fit.core.tastes.marginal_cdf(j, at, False)[0] for j, at in enumerate(knots.T)]
        return float(np.sqrt(np.mean((np.transpose(cdfs) - truth) ** 2)))

    fit, _, wall = fitted(rc.HierarchicalBayes(), study)
    ours, normal = error_of(fit), error_of(fitted(rc.NormalMixedLogit(correlated=True), study)[0])
    weights, means, deviations = _bayesm(study, 5)[2]
    cdfs = [(weights * ndtr((at - means) / deviations)).sum(axis=1).mean(axis=0) for at in knots]
    theirs = float(np.sqrt(np.mean((cdfs - truth) ** 2)))
    return Row(
        work="`HierarchicalBayes()`, three segments in 12 dimensions, 500 people",
        ours=f"error of the marginal CDFs {ours:.4f}; {wall:.0f} s, {convergence(fit)}",
        beside=f"correlated normal: {normal:.4f}; bayesm, five components: {theirs:.4f}",
        result=f"{ours / normal:.2f} and {ours / theirs:.2f} times the error",
        target="at most 0.7 and 1",
        met=ours <= min(0.7 * normal, theirs),
    )


def run() -> Iterator[Row]:
    if reason := r_peer.missing("bayesm"):
        yield Row(work="`HierarchicalBayes` beside bayesm", ours="", beside=reason)
        return
    warm_up()
    yield from _panel("camera", camera(), True)
    yield from _panel("margarine", margarine(), False)
    yield _segments()
