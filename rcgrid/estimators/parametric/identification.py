"""Parameters that the data do not settle: a model that is not identified, or a flat ridge."""

from dataclasses import dataclass

import numpy as np

from rcgrid.errors import first_few
from rcgrid.estimators.parametric.family import Family
from rcgrid.estimators.workspace import Workspace
from rcgrid.numerics.arrays import Bools, Floats
from rcgrid.numerics.nodes import shared_nodes
from rcgrid.numerics.optimise.bfgs import Objective, Optimum, climb, promised_gain
from rcgrid.results.parameters import names_of
from rcgrid.spec.design import Design

# A ridge is a way to move the parameters by at least this much in utility, or to double them,
# that costs less than this much log-likelihood. With the curvature of a sound fit it costs dozens.
_FAR, _FLAT = 3.0, 1.0
# A direction is tried if its curvature predicts a loss below this; at most this many are.
_SUSPECT_LOSS, _MOST_PROBES = 8.0, 4
_PROBE_STEPS = 25
# A parameter lies on a ridge if it moves by this share of the one that moves most.
_INVOLVED = 0.15
# An eigenvalue of the scores' correlations below this is 0 but for rounding.
_SINGULAR = 1e-10
# With fewer people a parameter than this, their scores can be dependent by chance.
_PEOPLE_EACH = 5
# Columns nearly repeat each other if they inflate a variance this much.
_INFLATED = 1e4
# A scale this many standard errors from 0 leaves the ratios to it about normal.
_CLEAR = 3.0
# The sample, and the nodes, that show the rank of the scores. Their accuracy does not matter.
_SAMPLE_ROWS, _NODES = 30_000, 128
# Full rank on this many rows settles it, at a small part of the cost.
_GLANCE_ROWS = 1000


@dataclass(frozen=True, eq=False)
class _Information:
    """The outer product of the scores where no spread is near 0, and the people behind it.

    The likelihood is even in a spread, so at 0 its score vanishes whatever the data could tell.
    """

    matrix: Floats
    n_people: int

    @classmethod
    def near(
        cls, workspace: Workspace, family: Family, vector: Floats, rows: int
    ) -> "_Information":
        n_random = len(family.random)
        vector = family.with_spreads_of_at_least(vector, 1.0 - 0.5 * family.is_logged)
        # Nodes of a person's own would pass their noise off as information.
        nodes, weights = shared_nodes(_NODES if family.has_spreads else 1, n_random)
        nodes = np.ascontiguousarray(family.transforms.nodes(nodes.T))[None]
        sample = workspace.design.sample(rows)
        gradients = family.on_nodes(sample, workspace.kernel.evaluator, nodes, weights, vector)[1]
        people = sample.layout.weights
        matrix = (gradients.T * people) @ gradients
        scale = workspace.design.layout.weights.sum() / people.sum()
        return cls(np.nan_to_num(scale * matrix), int(np.count_nonzero(people)))

    def singular(self, among: Bools) -> Bools:
        """Which of these parameters can move together without changing anyone's likelihood."""
        found = np.zeros(len(among), dtype=bool)
        if self.n_people >= _PEOPLE_EACH * among.sum():
            matrix = self.matrix[np.ix_(among, among)]
            spread = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
            values, vectors = np.linalg.eigh(matrix / np.outer(spread, spread))
            found[among] = np.abs(vectors[:, values < _SINGULAR]).max(axis=1, initial=0.0) > 1e-3
        return found


def identification_warnings(
    workspace: Workspace, family: Family, objective: Objective, optimum: Optimum
) -> tuple[str, ...]:
    """A warning that names the parameters which the likelihood leaves open, if there are any."""
    vector = optimum.parameters
    information = _Information.near(workspace, family, vector, _SAMPLE_ROWS)
    names = np.array(names_of(family.vector_parameters))
    # The columns' own check has settled the rank of a plain logit, which may have few people.
    if family.has_spreads or workspace.design.special.own or not workspace.kernel.linear_utility:
        every, n_rows = np.ones(len(vector), dtype=bool), workspace.design.layout.n_rows
        if n_rows > _SAMPLE_ROWS and information.singular(every).any():
            # The sample may only lack a rare level.
            information = _Information.near(workspace, family, vector, n_rows)
        singular = information.singular(every)
        if singular.any() and np.abs(vector).max() < 10 * _FAR:
            return _not_identified(names[singular].tolist())
    frequencies = workspace.design.layout.frequencies
    if not (optimum.converged or promised_gain(optimum.scores, frequencies) < _FLAT):
        return ()  # Short of the top, any direction may lead to as good a fit.
    moved = np.zeros(len(vector), dtype=bool)
    for direction in _suspects(optimum, information.matrix):
        moved |= _moved_along(family, objective, optimum, direction, frequencies)
    if not moved.any() or _is_only_imprecise(workspace, family, optimum, moved):
        return ()
    remedy = (
        "Make fewer coefficients random, leave out a column that nearly repeats others, or add "
        "data, best of all several cases for each person."
    )
    if _scale_is_unclear(workspace.design, optimum):
        remedy = "The price has too little effect to measure anything in it. Fit without wtp_space."
    return (
        f"The likelihood is flat along a ridge in {_listed(names[moved].tolist())}: very different "
        f"values of them fit as well, so their estimates and standard errors mean little. {remedy}",
    )


def _scale_is_unclear(design: Design, optimum: Optimum) -> bool:
    """Whether a fixed scale could well be 0."""
    if design.special.scale is None or (at := design.special.scale - len(design.random)) < 0:
        return False
    return bool(optimum.parameters[at] ** 2 < _CLEAR**2 * optimum.covariance[at, at])


def _is_only_imprecise(
    workspace: Workspace, family: Family, optimum: Optimum, moved: Bools
) -> bool:
    """Whether these are a logit's coefficients, whose large standard errors then tell the truth."""
    design, variances = workspace.design, optimum.covariance.diagonal()
    if family.has_spreads or not (workspace.kernel.evaluator.is_compiled and optimum.converged):
        return False
    # The vector has the fixed coefficients first.
    if moved[[at - len(design.random) for at in design.special.own]].any():
        return False
    if design.special.scale in range(len(design.random)) or _scale_is_unclear(design, optimum):
        return False
    return bool((variances * optimum.information.diagonal()).max() < _INFLATED)


def spread_warnings(workspace: Workspace) -> tuple[str, ...]:
    """A warning if even a normal's means and deviations are unidentified, given the fixed part."""
    if not workspace.kernel.linear_utility:
        return ()  # A user's kernel may not be defined off its grid.
    family = Family.of(workspace, None, False)
    # The rank is the same almost everywhere, and is plainest where no choice is nearly certain.
    scaled = workspace.design.special.at_starts(np.full(len(family.scales), 0.3), family.scales)
    vector, names = family.start(scaled), np.array(names_of(family.vector_parameters))
    for rows in (_GLANCE_ROWS, workspace.design.layout.n_rows):
        information = _Information.near(workspace, family, vector, rows)
        among = np.arange(len(names)) >= len(family.fixed)
        singular = information.singular(among)
        if not singular.any() and information.n_people >= _PEOPLE_EACH * among.sum():
            break
    return _not_identified(names[singular].tolist()) if singular.any() else ()


def _not_identified(names: list[str]) -> tuple[str, ...]:
    return (
        f"The model is not identified: {_listed(names)} can change without changing the "
        "probability of anyone's choices, so the estimates are arbitrary. Make fewer coefficients "
        "random, add a column that varies over cases, or if people made several choices, name "
        "the person column.",
    )


def _listed(names: list[str]) -> str:
    return first_few(map(repr, dict.fromkeys(names)), 10)


def _suspects(optimum: Optimum, outer: Floats) -> list[Floats]:
    """The unit directions in which either measure of curvature is slight, the flattest first."""
    ranked = []
    for matrix in (optimum.information, outer):
        values, vectors = np.linalg.eigh(np.nan_to_num(matrix))
        losses = values * np.maximum(_FAR, np.abs(optimum.parameters @ vectors)) ** 2 / 2
        ranked += [pair for pair in zip(losses, vectors.T, strict=True) if pair[0] < _SUSPECT_LOSS]
    kept: list[Floats] = []
    for _, direction in sorted(ranked, key=lambda pair: pair[0]):
        if all(abs(direction @ other) < 0.9 for other in kept):
            kept.append(direction)
    return kept[:_MOST_PROBES]


def _moved_along(
    family: Family, objective: Objective, optimum: Optimum, way: Floats, frequencies: Floats | None
) -> Bools:
    """The parameters that differ at a point far along ``way`` that fits as well, if any does."""
    vector = optimum.parameters
    across = np.linalg.svd(way[None])[2][1:].T
    outward = way if vector @ way >= 0 else -way
    distance = max(_FAR, abs(float(vector @ way)))
    for start in (vector + distance * outward, vector - distance * outward):

        def on_plane(place: Floats, start: Floats = start) -> tuple[float, Floats]:
            value, scores = objective(start + across @ place)
            return value, scores @ across

        # A ridge may bend, so the rest of the parameters are free to follow it.
        enough = optimum.value - _FLAT
        place, value = climb(
            on_plane, np.zeros(len(way) - 1), _PROBE_STEPS, enough=enough, frequencies=frequencies
        )
        # A spread of the opposite sign is the same distribution, and no move at all.
        change = np.abs(family.sign_free(start + across @ place) - family.sign_free(vector))
        if value >= enough and np.linalg.norm(change) > 0.8 * _FAR:
            return np.asarray(change > _INVOLVED * change.max())
    return np.zeros(len(vector), dtype=bool)
