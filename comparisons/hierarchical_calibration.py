"""Simulation-based calibration of ``HierarchicalBayes``.

Draw a population from the prior, simulate people and their choices, fit, and rank the truth among
the posterior draws. Under an exact sampler the ranks are uniform. Run as
``python -m comparisons.hierarchical_calibration``; it prints a test of that.
"""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

import rcgrid as rc
from comparisons.calibration import counts

REPLICATIONS = 100
# The number of components, of people, and of each person's cases.
DESIGNS = {
    "one normal, 48 people, 6 cases each": (1, 48, 6),
    "one normal, 96 people, 1 case each": (1, 96, 1),
    "the default mixture, 48 people, 6 cases each": (None, 48, 6),
}
MODEL = rc.Model(random=["a", "b"], fixed=["c"])
_N_DRAWS, _THINNING = 49, 15


def draw_truth(n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Shares, means and covariances, from the manual's statement of the prior and from SciPy."""
    widths = rng.normal(0.0, 2.5, 2)
    covariance = stats.invwishart.rvs(5, 4 * np.diag(widths**2), random_state=rng)
    centre = rng.normal(0.0, 10.0, 2)
    if n == 1:
        return np.ones(1), centre[None], covariance[None]
    means = rng.multivariate_normal(centre, 2 / rng.gamma(3) * covariance, n)
    shares = rng.dirichlet(np.full(n, rng.gamma(8) / 4))
    return shares, means, 4 / rng.gamma(4, size=(n, 1, 1)) * covariance


def ranks(components: int | None, n_people: int, n_cases: int, seed: int) -> dict[str, int]:
    """How many of 49 thinned draws lie below the truth, for each quantity."""
    rng = np.random.default_rng([components or 0, n_people, seed])
    shares, means, covariances = draw_truth(components or 12, rng)
    fixed, labels = rng.normal(0.0, 10.0), rng.choice(len(shares), n_people, p=shares)
    tastes = np.array([[*rng.multivariate_normal(means[c], covariances[c]), fixed] for c in labels])
    person = np.repeat(np.arange(n_people), n_cases)
    x = rng.normal(size=(len(person), 3, 3))
    # The prior is stated for columns whose typical difference within a case is 1.
    x /= np.sqrt(np.mean((x - x[:, :1]) ** 2, axis=(0, 1)))
    best = (np.einsum("cjk,ck->cj", x, tastes[person]) + rng.gumbel(size=x.shape[:2])).argmax(1)
    case, alt = np.divmod(np.arange(3 * len(person)), 3)
    table = pd.DataFrame(x.reshape(-1, 3), columns=["a", "b", "c"])
    table = table.assign(case=case, alt=alt, person=person[case], choice=best[case] == alt)
    data = rc.ChoiceData.from_long(
        table, case="case", alternative="alt", choice="choice", person="person"
    )
    estimator = rc.HierarchicalBayes(
        components=components, draws=_N_DRAWS, thin=_THINNING, chains=1, seed=rng
    )
    # One short chain is meant.
    with warnings.catch_warnings(action="ignore", category=rc.RcgridWarning):
        found = estimator.fit(MODEL, data).core.tastes

    mean = shares @ means
    covariance = np.einsum("c,cjk->jk", shares, covariances)
    covariance += (shares * (means - mean).T) @ (means - mean)
    drawn, sizes = found.covariances(True), np.sqrt(covariances[:, 1, 1])
    pairs = {
        "mean of a": (found.means(True)[:, 0], mean[0]),
        "variance of a": (drawn[:, 0, 0], covariance[0, 0]),
        "covariance": (drawn[:, 0, 1], covariance[0, 1]),
        "CDF of b at 0": (
            found.marginal_cdf(1, np.zeros(1), True)[:, 0],
            shares @ stats.norm.cdf(0.0, means[:, 1], sizes),
        ),
        "fixed coefficient": (found.draws.fixed[:, 0], fixed),
    }
    return {name: _rank(*pair, rng) for name, pair in pairs.items()}


def _rank(draws: np.ndarray, truth: float, rng: np.random.Generator) -> int:
    """Ties, as of a CDF that rounds to 1, are broken at random."""
    tied = np.isclose(draws, truth, rtol=0.0, atol=1e-12)
    return int(((draws < truth) & ~tied).sum() + rng.integers(tied.sum() + 1))


def main() -> None:
    tests = {}
    for name, design in DESIGNS.items():
        histogram = counts(pd.DataFrame([ranks(*design, seed) for seed in range(REPLICATIONS)]))
        tests[name] = histogram.apply(lambda heights: stats.chisquare(heights).pvalue)
    print("p-values of chi-squared tests of uniform ranks")
    print(pd.DataFrame(tests).T.round(3).to_string())


if __name__ == "__main__":
    main()
