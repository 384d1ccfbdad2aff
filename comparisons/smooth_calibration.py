"""Simulation-based calibration of ``SmoothMixture``'s sampler.

Draw a mixture and a fixed coefficient from the prior, simulate choices, sample, and rank the truth
among the draws. Under an exact sampler the ranks are uniform. A fit's pilots centre the prior on
the data, so here its points are placed beforehand. ChainDraws as
``python -m comparisons.smooth_calibration``.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import logsumexp

import rcgrid as rc
from comparisons.calibration import counts
from comparisons.resuming import Study
from rcgrid.estimators.base import fixed_prior_sd
from rcgrid.estimators.bayesian.smooth_mixture import SmoothSampler
from rcgrid.estimators.workspace import Workspace
from rcgrid.samplers.smooth.support import spread_points
from rcgrid.samplers.smooth.trajectory import NormalMixture

# The random coefficients and their points, the number of people, and each person's cases.
DESIGNS = {
    "one taste, 500 people, 1 case each": (["a"], 192, 500, 1),
    "one taste, 100 people, 8 cases each": (["a"], 192, 100, 8),
    "two tastes, 60 people, 4 cases each": (["a", "b"], 256, 60, 4),
}
_N_DRAWS, _THINNING = 49, 8


def ranks(name: str, _: str, seed: int) -> dict[str, object]:
    """How many of 49 thinned draws, from all four chains, lie below the truth."""
    random, n_points, n_people, n_cases = DESIGNS[name]
    rng, n = np.random.default_rng([n_people, seed]), len(random)
    bounds = np.array([[-np.inf], [np.inf]]).repeat(n, axis=1)
    support = spread_points(np.zeros(n), np.eye(n), bounds, n_points, np.full(n, 8.0))
    mixture = NormalMixture(support)
    truth = mixture.weights(rng.normal(size=(1, *mixture.shape)))[0].astype(float)
    truth /= truth.sum()

    person, case, alt = np.indices((n_people, n_cases, 3)).reshape(3, -1)
    x = rng.normal(size=(len(alt), n + 1))
    table = pd.DataFrame(x, columns=[*random, "c"]).assign(person=person, case=case, alt=alt)
    model = rc.Model(random=random, fixed=["c"])

    def workspace(chosen: np.ndarray) -> Workspace:
        roles = {"case": "case", "alternative": "alt", "person": "person", "choice": "chosen"}
        return Workspace(model, rc.ChoiceData.from_long(table.assign(chosen=chosen), **roles))

    fixed = rng.normal(0.0, fixed_prior_sd(workspace(alt == 0).design))
    tastes = support.points[rng.choice(n_points, n_people, p=truth)]
    utility = (x[:, :n] * tastes[person]).sum(axis=1) + x[:, n:] @ fixed + rng.gumbel(size=len(x))
    own = workspace(np.repeat(utility.reshape(-1, 3).argmax(axis=1), 3) == alt)
    start = np.clip(rc.MultinomialLogit().estimate(own).fixed.to_numpy(), -30.0, 30.0)
    sampler = SmoothSampler(
        design=own.design,
        kernel=own.kernel.evaluator,
        fixed=start,
        samples_fixed=True,
        bounds=bounds,
        generator=rng,
    )
    run = sampler.tuned(support).draw(_N_DRAWS // 4 + 1, _THINNING)

    weights = np.vstack([truth, run.weights.reshape(-1, n_points)[:_N_DRAWS]])
    weights /= weights.sum(axis=1, keepdims=True)
    values = np.append(fixed, run.fixed.ravel()[:_N_DRAWS])
    logs = (
        own.kernel.evaluator.log_likelihoods(own.design, support.points, value[None])
        for value in values
    )
    first = support.points[:, 0]
    quantities = {
        "mean": weights @ first,
        "variance": weights @ first**2 - (weights @ first) ** 2,
        "CDF at -1": weights @ (first <= -1.0),
        "fixed coefficient": values,
        # A sampler that ignored the data would pass on the others, but not on this one.
        "log-likelihood": np.array(
            [logsumexp(each, b=row, axis=1).sum() for each, row in zip(logs, weights, strict=True)]
        ),
    }
    return {"ranks": {key: int((each[1:] < each[0]).sum()) for key, each in quantities.items()}}


def main(arguments: Sequence[str] | None = None) -> None:
    study = Study(
        name="smooth_calibration",
        designs=DESIGNS,
        methods=["smooth"],
        replications=100,
        measure=ranks,
    )
    tests = {
        name: counts(pd.DataFrame(own["ranks"].tolist())).apply(lambda h: stats.chisquare(h).pvalue)
        for name, own in study.run(__doc__, arguments)[0].groupby("design", sort=False)
    }
    print("p-values of chi-squared tests of uniform ranks")
    print(pd.DataFrame(tests).T.round(3).to_string())


if __name__ == "__main__":
    main()
