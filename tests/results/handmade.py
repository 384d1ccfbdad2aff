"""Fits with known points, weights and draws, on awkward data, and slow answers to hold them to."""

from dataclasses import replace

import numpy as np
import pandas as pd

import rcgrid as rc
from rcgrid.spec.terms import Terms
from rcgrid.tastes.draws import Draws, Mixtures
from rcgrid.tastes.normals import TransformedNormals
from tests import cases

MODEL = rc.Model(random=["x", "z"], fixed=["cost"], by_alternative=["size"], constants=True)
VARYING = ("weights", "fixed", "own points", "nodes")


def table(outside_good=False, seed=0, n_people=12):
    """Shuffled rows of an uneven panel, with sampling weights and some unavailable rows."""
    rng = np.random.default_rng(seed)
    rows = cases.uneven(cases.choices(n_people, 3, 4, outside_good, seed), seed)
    return rows.assign(
        cost=rng.uniform(1, 3, len(rows)),
        size=rng.normal(size=len(rows)),
        weight=rng.integers(1, 4, n_people)[rows.person],
        offered=(rows.chosen == 1) | (rows.alt == "a") | (rng.random(len(rows)) > 0.1),
    ).sample(frac=1, random_state=seed)


def data(rows, outside_good=False, **roles):
    given = {"weight": "weight", "available": "offered", "outside_good": outside_good}
    return cases.long(rows, **given | roles)


def fit_of(model, on, points, weights, fixed, draws=None):
    terms = Terms.learn(model, on)
    tastes = rc.Distribution(terms.random_names, points, weights, draws).core
    return rc.Fit(
        estimator="by hand",
        distribution=rc.Distribution.of(replace(tastes, fixed=np.array(fixed, dtype=float))),
        log_likelihood=0.0,
        n_cases=on.n_cases,
        n_people=on.n_people,
        _terms=terms,
    )


def fit(on, model=MODEL, varying=None, n_points=5, seed=0):
    """A fit whose cost coefficient is negative, with 2 x 3 draws in which something varies."""
    rng, terms = np.random.default_rng(seed), Terms.learn(model, on)
    k, n_fixed = len(terms.random), len(terms.fixed)
    is_cost = np.array([name == "cost" for name in terms.random_names], dtype=bool)
    nodes, fixed = rng.normal(size=(n_points, k)), rng.normal(0, 0.5, n_fixed)
    fixed[[name == "cost" for name in terms.fixed_names]] = -0.8

    def priced(values):
        return np.where(is_cost, -np.exp(0.3 * values), values)

    parts = {
        "weights": {"weights": rng.dirichlet(np.ones(n_points), 6)},
        "fixed": {"weights": rng.dirichlet(np.ones(n_points), 6)},
        "own points": {
            "points": priced(rng.normal(size=(6, n_points + 2, k))),
            "weights": np.pad(rng.dirichlet(np.ones(n_points + 1), 6), [(0, 0), (0, 1)]),
        },
        "nodes": {
            "mixtures": Mixtures.single(
                rng.normal(0, 0.2, (6, k)), np.tril(rng.normal(0, 0.3, (6, k, k)))
            )
        },
    }
    draws = None
    if varying is not None:
        moved = None if varying == "weights" else fixed + rng.normal(0, 0.05, (6, n_fixed))
        draws = Draws(kind="posterior", shape=(2, 3), fixed=moved, **parts[varying])
    made = fit_of(model, on, priced(nodes), rng.dirichlet(np.ones(n_points)), fixed, draws)
    if varying != "nodes":
        return made
    normals = TransformedNormals.of(
        Mixtures.single(np.zeros((1, k)), np.diag(np.where(is_cost, 0.3, 1.0))[None]),
        tuple(np.where(is_cost, "negative_lognormal", "normal").tolist()),
        nodes,
        names=terms.random_names,
        weights=made.core.tastes.weights,
        fixed=fixed,
        draws=draws,
    )
    return replace(made, distribution=rc.Distribution.of(normals))


def each_draw(whole):
    """Every draw as a fit of its own."""
    tastes = whole.core.tastes
    for draw, state in enumerate(tastes.population(True)):
        for weights in state.weights:
            parts = {"points": state.points, "weights": weights, "fixed": state.fixed}
            if tastes.draws.mixtures is not None:
                parts["estimate"] = tastes.draws.mixtures.take(np.array([draw]))
            one = replace(tastes, draws=Draws(), **parts)
            yield replace(whole, distribution=rc.Distribution.of(one))


def exponentials(fit, rows):
    """(n_rows, n_points) The exponential of utility, built from the coefficients' names."""
    coefficients = fit.distribution.points.assign(**fit.fixed)
    utility = 0.0
    for name, values in coefficients.items():
        column, _, alternative = name.rstrip("]").partition("[")
        x = np.ones(len(rows)) if column == "constant" else rows[column].to_numpy()
        utility += np.outer(x * (rows.alt == alternative if alternative else 1), values)
    return pd.DataFrame(np.exp(utility) * rows[["offered"]].to_numpy(), index=rows.index)


def kernel(fit, rows):
    numerators = exponentials(fit, rows)
    return numerators / (
        numerators.groupby(rows.case).transform("sum") + fit.core.terms.outside_good
    )


def probabilities(fit, rows):
    return kernel(fit, rows) @ fit.distribution.weights


def shares(fit, rows):
    total = rows.groupby("case").weight.first().sum()
    return (probabilities(fit, rows) * rows.weight).groupby(rows.alt).sum() / total


def moved(rows, column, alternative, times=1.0, plus=0.0):
    values = rows[column]
    return rows.assign(**{column: values.where(rows.alt != alternative, values * times + plus)})


def softmax(x, coefficients):
    """The logit without an outside good, as a user would write it."""
    values = np.exp(x @ coefficients.T)
    return values / values.sum(axis=1, keepdims=True)
