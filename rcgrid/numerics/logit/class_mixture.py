"""From each class's likelihood and its derivatives to the mixture's. People are innermost.

``logs``, ``prior`` and ``posterior`` are (n_classes, n_people), ``slopes`` (n_classes, n_terms,
n_people) and ``traits`` (n_odds, n_people). A class has n_terms coefficients and then n_odds
log-odds, and ``places`` gives the position of each among the parameters, or -1 if it is not one.
"""

import numpy as np

from rcgrid.numerics.arrays import Floats, Ints, compiled

# People at a time, so that their scores stay in the processor's cache.
_BLOCK = 256
# A person's chance of a class is kept above this, in logs, since subnormal products are slow.
_LOG_FLOOR = -200.0


@compiled
def _softmax(logs: Floats, weights: Floats) -> float:
    """In place, down the columns. Returns the weighted sum of the logs of their totals."""
    value = 0.0
    for i in range(len(weights)):
        top, total = -np.inf, 0.0
        for c in range(len(logs)):
            top = max(top, logs[c, i])
        for c in range(len(logs)):
            logs[c, i] = np.exp(max(logs[c, i] - top, _LOG_FLOOR))
            total += logs[c, i]
        for c in range(len(logs)):
            logs[c, i] /= total
        value += weights[i] * (top + np.log(total))
    return value


def memberships(
    logs: Floats, log_odds: Floats, traits: Floats, weights: Floats
) -> tuple[float, Floats, Floats]:
    """The log-likelihood, and people's chances of each class before and given their choices."""
    prior = log_odds @ traits
    posterior = prior + logs
    if len(traits) > 1:
        return _softmax(posterior, weights) - _softmax(prior, weights), prior, posterior
    shares = log_odds.copy()
    value = _softmax(posterior, weights) - _softmax(shares, weights.sum(keepdims=True))
    prior[:] = shares
    return value, prior, posterior


@compiled
def _add_products(rows: Floats, places: Ints, weights: Floats, sign: float, out: Floats) -> None:
    """Add the weighted cross-products of the rows' first entries, each at its place."""
    spare = np.empty(len(weights))
    for k in range(len(places)):
        if places[k] >= 0:
            row = rows[k]
            for i in range(len(weights)):
                spare[i] = weights[i] * row[i]
            for m in range(k + 1):
                if places[m] >= 0:
                    total, other = 0.0, rows[m]
                    for i in range(len(weights)):
                        total += spare[i] * other[i]
                    out[places[k], places[m]] += sign * total
                    out[places[m], places[k]] = out[places[k], places[m]]


@compiled
def derivatives(
    slopes: Floats,
    information: Floats,
    traits: Floats,
    prior: Floats,
    posterior: Floats,
    weights: Floats,
    places: Ints,
) -> tuple[Floats, Floats, Floats]:
    """Given each class's ``information`` on its coefficients, weighted by its members.

    Returns
    -------
    The weighted scores (n_parameters, n_people), the information if classes were known, and what
    not knowing them loses. The difference of the last two is minus the Hessian (Louis, 1982).
    """
    n_classes, n_terms, n_people = slopes.shape
    size = places.max() + 1
    scores, complete, lost = (
        np.empty((size, n_people)),
        np.zeros((size, size)),
        np.zeros((size, size)),
    )
    every, odds = np.arange(size), np.arange(size)
    for c in range(n_classes):
        for k in range(n_terms):
            if places[c, k] >= 0:
                odds[places[c, k]] = -1
                for m in range(n_terms):
                    if places[c, m] >= 0:
                        complete[places[c, k], places[c, m]] += information[c, k, m]
    known, spare = np.empty((places.shape[1], _BLOCK)), np.empty(_BLOCK)
    for low in range(0, n_people, _BLOCK):
        weight = weights[low : low + _BLOCK]
        given, before, n = np.zeros((size, _BLOCK)), np.zeros((size, _BLOCK)), len(weight)
        for c in range(n_classes):
            after, earlier = posterior[c, low:], prior[c, low:]
            for k in range(places.shape[1]):
                row, place = (
                    slopes[c, k, low:] if k < n_terms else traits[k - n_terms, low:],
                    places[c, k],
                )
                if place >= 0:
                    for i in range(n):
                        known[k, i] = row[i]
                        given[place, i] += after[i] * row[i]
                    if k >= n_terms:
                        for i in range(n):
                            before[place, i] = earlier[i] * row[i]
            for i in range(n):
                spare[i] = weight[i] * after[i]
            _add_products(known, places[c], spare[:n], 1.0, lost)
            for i in range(n):
                spare[i] = weight[i] * earlier[i]
            _add_products(known[n_terms:], places[c, n_terms:], spare[:n], 1.0, complete)
        _add_products(given, every, weight, -1.0, lost)
        _add_products(before, odds, weight, -1.0, complete)
        for place in range(size):
            score = scores[place, low:]
            for i in range(n):
                score[i] = weight[i] * (given[place, i] - before[place, i])
    return scores, complete, lost
