"""The nested logit in money, one case at a time from the textbook's formulas, and data from it."""

import numpy as np
import pandas as pd

import rcgrid as rc

NESTS = {"first": ["a", "b"], "second": ["c", "e"]}


def chances(utility, labels, nests, dissimilarities, outside_good=False):
    """One case's (n_rows, ...) probabilities and its log-sum (Train, 2009, equation 4.2)."""
    labels = list(labels)
    nested = {label for members in nests.values() for label in members}
    groups = [(members, dissimilarities[name]) for name, members in nests.items()]
    groups += [([label], 1.0) for label in labels if label not in nested]
    top, total = np.zeros_like(utility), float(outside_good)
    for members, value in groups:
        if rows := [row for row, label in enumerate(labels) if label in members]:
            inner = np.exp(utility[rows] / value)
            top[rows] = inner * inner.sum(axis=0) ** (value - 1)
            total = total + inner.sum(axis=0) ** value
    return top / total, np.log(total)


def table(n_people, n_cases, seed=0, labels="abcde"):
    """Offers without choices: a ``price``, attributes ``x`` and ``z``, an offset and a trait."""
    rng = np.random.default_rng(seed)
    person, case, alternative = np.indices((n_people, n_cases, len(labels))).reshape(3, -1)
    size = len(person)
    return pd.DataFrame(
        {
            "person": person,
            "case": person * n_cases + case,
            "alt": np.array(list(labels))[alternative],
            "price": rng.uniform(1, 5, size),
            "x": rng.normal(size=size),
            "z": rng.normal(size=size),
            "size": 0.3 * rng.normal(size=size),
            "age": rng.normal(size=n_people)[person],
        }
    )


def choose(offers, utility, nests=None, dissimilarities=None, seed=0):
    """The offers, all cases alike, with a choice drawn from each row's utility."""
    labels = offers.alt.unique()
    by_case = np.asarray(utility).reshape(-1, len(labels)).T
    running = chances(by_case, labels, nests or {}, dissimilarities)[0].cumsum(axis=0)
    picked = (running < np.random.default_rng(seed).random(by_case.shape[1])).sum(axis=0)
    return offers.assign(chosen=(picked[:, None] == np.arange(len(labels))).ravel().astype(int))


def by_case(offers, utility, nests=None, dissimilarities=None, outside_good=False):
    """(n_rows, n_points) probabilities and (n_cases, n_points) log-sums, for any choice sets."""
    parts = [
        chances(utility[rows], offers.alt.iloc[rows], nests or {}, dissimilarities, outside_good)
        for rows in offers.groupby("case").indices.values()
    ]
    return np.concatenate([p for p, _ in parts]), np.array([s for _, s in parts])


def data(offers, **roles):
    given = {"case": "case", "alternative": "alt", "choice": "chosen", "person": "person"}
    return rc.ChoiceData.from_long(offers, **given | roles)
