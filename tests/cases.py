"""Small simulated tables, and the slow obvious logit that the fast code is held to."""

import numpy as np
import pandas as pd

import rcgrid as rc

MODEL = rc.Model(random=["x"], fixed=["z"])
GRID = rc.Grid.uniform({"x": (-5.0, 5.0)}, per_axis=21)
MODE_CANADA = rc.Model(
    random=["time"],
    fixed=["freq", "cost"],
    by_alternative=["income", "dist", "urban"],
    constants=True,
    base="car",
)


def choices(n_people=300, n_cases=1, n_alternatives=3, outside_good=False, seed=0, tastes=None):
    """A long table with two groups of tastes for ``x``, and a coefficient of 0.7 on ``z``."""
    rng = np.random.default_rng(seed)
    shape = (n_people, n_cases, n_alternatives)
    x, z = rng.normal(size=shape), rng.normal(size=shape)
    if tastes is None:
        tastes = rng.choice([-1.5, 1.0], n_people) + 0.3 * rng.normal(size=n_people)
    utility = np.concatenate([tastes[:, None, None] * x + 0.7 * z, np.zeros((*shape[:2], 1))], 2)
    utility += rng.gumbel(size=utility.shape)
    best = utility[:, :, : n_alternatives + outside_good].argmax(axis=2)
    person, case, alternative = np.indices(shape).reshape(3, -1)
    return pd.DataFrame(
        {
            "person": person,
            "case": person * n_cases + case,
            "alt": np.array(list("abcdefgh"))[alternative],
            "chosen": (best[:, :, None] == np.arange(n_alternatives)).ravel().astype(int),
            "x": x.ravel(),
            "z": z.ravel(),
        }
    )


def long(table, **roles):
    given = {"case": "case", "alternative": "alt", "choice": "chosen", "person": "person"}
    return rc.ChoiceData.from_long(table, **given | roles)


def uneven(table, seed=0):
    """Drop some unchosen rows and some whole cases."""
    rng = np.random.default_rng(seed)
    lost = rng.choice(table.case.unique(), table.case.nunique() // 5, replace=False)
    keep = (table.chosen == 1) | (table.alt == "a") | (rng.random(len(table)) > 0.3)
    return table[keep & ~table.case.isin(lost)].reset_index(drop=True)


def slow_kernel(table, points, fixed, outside_good=False):
    """(n_rows, n_points) logit probabilities, from a DataFrame of points and a mapping."""
    utility = table[list(points)].to_numpy() @ points.to_numpy().T
    for name, value in dict(fixed).items():
        utility = utility + value * table[[name]].to_numpy()
    exponential = pd.DataFrame(np.exp(utility))
    total = exponential.groupby(table.case.to_numpy()).transform("sum") + outside_good
    return (exponential / total).to_numpy()


def slow_log_likelihoods(table, points, fixed, outside_good=False):
    """(n_people, n_points), by sorted person."""
    kernel = pd.DataFrame(slow_kernel(table, points, fixed, outside_good))
    case = table.case.to_numpy()
    chosen = kernel.mul(table.chosen.to_numpy(), axis=0).groupby(case).sum()
    nobody = table.groupby("case").chosen.sum() == 0
    chosen[nobody] = 1 - kernel.groupby(case).sum()[nobody]
    return np.log(chosen).groupby(table.groupby("case").person.first()).sum().to_numpy()


def slow_simplex(kernel, outcome, penalty=0.0):
    """Least squares on the simplex by SciPy's NNLS, with a heavy row for the sum."""
    from scipy.optimize import nnls

    n_points = kernel.shape[1]
    left = np.vstack([kernel, np.sqrt(penalty) * np.eye(n_points), np.full(n_points, 1e5)])
    return nnls(left, np.concatenate([outcome, np.zeros(n_points), [1e5]]), maxiter=100_000)[0]
