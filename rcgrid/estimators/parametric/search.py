"""The search for a parametric family's optimum, on more nodes until more change nothing."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from rcgrid.estimators.parametric.adapted import AdaptedLikelihood
from rcgrid.estimators.parametric.family import Family
from rcgrid.estimators.parametric.integration import Rule
from rcgrid.estimators.plain_fit import plain_start
from rcgrid.estimators.workspace import Workspace
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.layout import Layout
from rcgrid.numerics.optimise.bfgs import SETTLED, Objective, Optimum, certify, climb, promised_gain
from rcgrid.results.diagnostics import FitDiagnostics
from rcgrid.spec.design import Design

# In willingness-to-pay space: the fit in preference space, the plain logit, and three more.
STARTS_IN_MONEY = 5
# A further start multiplies each entry by about e to this power, and adds about this effect.
_STRETCH, _SCATTER = 0.7, 0.3
# Each person's unweighted log-likelihood (n_people,), and its (n_people, n_parameters) gradient.
type ByPerson = Callable[[Floats], tuple[Floats, Floats]]

# Nodes are adapted afresh after this many steps, until a round gains less than this; this often.
_ROUND_STEPS, _ROUND_GAIN, _MOST_ROUNDS = 6, 3.0, 40
# A rule that is not yet confirmed is climbed only until a step promises less than this.
_ROUGHLY_SETTLED = 0.01
# A gain of this much a parameter is a simulation error of a seventh of a standard error.
_GAIN_EACH = 0.01
# The steps that show how much a finer rule can really gain.
_TRIAL_STEPS = 4
# On the coarsest nodes, starts that end within this much log-likelihood found the same optimum.
_SAME_OPTIMUM = 3.0
# At a spread of 0 everyone's score for it is 0 too.
_LEAST_SPREAD = 0.1


def in_preference_space(family: Family, design: Design) -> Family:
    """The family with the price's coefficient where the scale is, and so of the other sign."""
    scale, scales = design.special.scale, family.scales.copy()
    shapes = tuple((x.negated if k == scale else x).name for k, x in enumerate(family.transforms))
    own = [*design.special.own, *(len(shapes) + family.log_shifts)]
    scales[:] = design.column_scales
    scales[own] = family.scales[own]
    return replace(family, shapes=shapes, scales=scales)


def in_money(family: Family, design: Design, vector: Floats) -> Floats:
    """A vector of preference space, divided through by its median scale.

    With a fixed scale that is the same model. With a random one it is a start.
    """
    at, n_random, n_fixed = design.special.scale, len(family.random), len(family.fixed)
    assert at is not None
    entry = n_fixed + at if at < n_random else at - n_random
    scale = float(np.exp(vector[entry]) if family.is_logged[entry] else -vector[entry]) or 1.0
    times = design.special.from_utility(np.ones(n_random + n_fixed), scale)
    times[:n_random][family.transforms.is_logged] = 1.0
    times[n_random + family.log_shifts] = 1.0
    result = vector * family.by_entry(times[n_random:], times[:n_random])
    logs = [n_fixed + k for k in np.flatnonzero(family.transforms.is_logged) if k != at]
    result[logs] -= np.log(abs(scale))
    return family.with_positive_spreads(result)


def scattered(family: Family, design: Design, vector: Floats, count: int, seed: int) -> Floats:
    """(count, n_parameters) Points around this one. A scale and a spread keep their signs."""
    n_random, n_fixed = len(family.random), len(family.fixed)
    stretch, scatter = np.random.default_rng(seed).standard_normal((2, count, len(vector)))
    stretch[:, n_fixed : n_fixed + n_random][:, family.transforms.is_logged] = 0.0
    scatter[:, n_fixed + n_random :] = 0.0
    for at in design.special.of_scale:
        if at >= n_random:
            scatter[:, at - n_random] = 0.0
    return np.asarray(vector * np.exp(_STRETCH * stretch) + _SCATTER * scatter)


@dataclass(frozen=True, eq=False)
class Search:
    """An optimum. Too few nodes are a failure if rcgrid chose them, and otherwise a doubt.

    ``rough`` is the quickest objective that has the shape of the one maximised.
    """

    family: Family
    by_person: ByPerson
    rough: Objective
    optimum: Optimum
    log_likelihood: float
    diagnostics: FitDiagnostics = field(default_factory=FitDiagnostics)
    failures: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    details: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """An ``Objective``, with a guess at its curvature if its rule can make one."""

    by_person: ByPerson
    layout: Layout
    covariance: Floats | None = None

    def __call__(self, vector: Floats) -> tuple[float, Floats]:
        values, gradients = self.by_person(vector)
        return float(self.layout.weights @ values), gradients * self.layout.weights[:, None]

    def expected_gain(self, scores: Floats) -> float:
        if self.covariance is None:
            return promised_gain(scores, self.layout.frequencies)
        gradient = scores.sum(axis=0)
        return float(gradient @ self.covariance @ gradient / 2)

    def climb(self, start: Floats, steps: int, settled: float = SETTLED) -> tuple[Floats, float]:
        guess, counts = self.covariance, self.layout.frequencies
        return climb(self, start, steps, covariance=guess, settled=settled, frequencies=counts)


@dataclass(frozen=True, eq=False)
class Searcher:
    workspace: Workspace
    family: Family
    max_iterations: int
    seed: int
    n_starts: int | None = None

    def run(self, name: str, count: int | None) -> Search:
        """The optimum, under the first rule that the next one confirms."""
        design, is_smooth = self.workspace.design, self.family.transforms.is_smooth
        rule, *finer = self._ladder(name, count)
        is_given = count is not None or name not in ("auto", "adapted")
        coarse = self._ladder("adapted")[0] if rule.name == "adapted" else rule
        vector, details = self._best_start(coarse)
        if rule.name == "adapted":
            vector = self._approach(coarse, vector)
        likelihood = self._likelihood(rule, vector)
        vector, value = self._climb(likelihood, vector)
        warnings: tuple[str, ...] = ()
        weights = design.layout.weights
        for next_rule in finer:
            check = self._likelihood(next_rule, vector)
            # Errors can cancel in the total by luck, so the slope there counts as well.
            values, gradients = check.by_person(vector)
            checked, scores = float(weights @ values), gradients * weights[:, None]
            gap, gain = abs(checked - value), check.expected_gain(scores)
            if rule.name == "adapted":
                # Its tolerance is near its noise, which each person's difference measures directly.
                apart = weights * (values - likelihood.by_person(vector)[0])
                gap = max(gap, float(np.linalg.norm(apart)))
                gain = max(gain - _GAIN_EACH * len(vector), 0.0)
            tolerance = rule.tolerance(value, len(design.random), is_given)
            if is_given and gap <= tolerance < gap + gain:
                # Near a deviation of 0 the scores promise far more than there is.
                gain = check.climb(vector, _TRIAL_STEPS)[1] - checked
            if gap + gain <= tolerance:
                break
            if next_rule is finer[-1]:
                cause = "The nodes are too few" if is_given else "The integration did not converge"
                other = "leave nodes and rule out" if is_given else "make fewer coefficients random"
                warnings = (
                    f"{cause}: a finer rule ({next_rule}) than the one used ({rule}) moves the "
                    f"log-likelihood by {gap + gain:.2f}, and the estimates with it. Pass a larger "
                    f"nodes=, or {other}.",
                )
                break
            rule, likelihood = next_rule, check
            vector, value = self._climb(likelihood, vector)
        rough = None
        if rule.name == "adapted":
            if is_smooth and coarse.name == "adapted" and coarse.count < rule.count:
                rough = self._likelihood(coarse, vector)
            # The maximum on the nodes that were climbed includes a fit to their noise.
            value = checked
            vector = likelihood.climb(vector, self.max_iterations)[0]
        # On shared nodes everyone's kinks coincide, and only finer ones give a steady Hessian.
        curved = check if rule.name == "quadrature" and not is_smooth else rough
        counts = design.layout.frequencies
        return Search(
            family=self.family,
            by_person=likelihood.by_person,
            rough=rough or likelihood,
            optimum=certify(likelihood, vector, curved, is_smooth=is_smooth, frequencies=counts),
            log_likelihood=value,
            diagnostics=FitDiagnostics(rule=rule.name, nodes=int(rule.count)),
            failures=() if is_given else warnings,
            doubts=warnings if is_given else (),
            details=details,
        )

    def rough_scores(self) -> Floats:
        """(n_people, n_parameters) Unweighted, near the optimum on the coarsest nodes."""
        rule = self._ladder("auto")[0]
        vector = self.family.with_spreads_of_at_least(
            self._rough_optimum(rule, None)[0], _LEAST_SPREAD
        )
        return self._likelihood(rule, vector).by_person(vector)[1]

    def _ladder(self, name: str, count: int | None = None) -> list[Rule]:
        design, kernel = self.workspace.design, self.workspace.kernel.evaluator
        return Rule.ladder(name, count, design, kernel, self.family.transforms.is_smooth)

    @property
    def _plain_start(self) -> Floats:
        return self.family.start(plain_start(self.workspace).coefficients)

    def _best_start(self, rule: Rule) -> tuple[Floats, dict[str, str]]:
        """The plain logit; or if several starts are wanted, the best optimum that any leads to."""
        design, family = self.workspace.design, self.family
        is_in_money = design.special.scale is not None
        count = self.n_starts or (STARTS_IN_MONEY if is_in_money else 1)
        vectors = [self._plain_start]
        if is_in_money:
            other = replace(
                self,
                workspace=self.workspace.in_preference_space,
                family=in_preference_space(family, design),
            )
            found = Searcher._rough_optimum(other, rule, None)[0]
            vectors.insert(0, in_money(family, design, found))
        if count == 1:
            return vectors[0], {}
        vectors += list(scattered(family, design, vectors[0], count - len(vectors), self.seed))
        optima = [self._rough_optimum(rule, vector) for vector in vectors]
        values = np.nan_to_num([value for _, value in optima], nan=-np.inf)
        reached = np.count_nonzero(values >= values.max() - _SAME_OPTIMUM)
        return optima[values.argmax()][0], {
            "starts": f"{reached} of {count} led to the best optimum"
        }

    def _rough_optimum(self, rule: Rule, start: Floats | None) -> tuple[Floats, float]:
        """Near the optimum that a start leads to, by default the plain logit."""
        vector = self._plain_start if start is None else start
        if rule.name == "adapted":
            vector = self._approach(rule, vector)
        steps = _ROUND_STEPS if rule.name == "adapted" else self.max_iterations
        vector, value = self._likelihood(rule, vector).climb(vector, steps, _ROUGHLY_SETTLED)
        return self.family.with_positive_spreads(vector), value

    def _likelihood(self, rule: Rule, vector: Floats, is_rough: bool = False) -> Likelihood:
        design, kernel = self.workspace.design, self.workspace.kernel.evaluator
        if rule.name == "adapted":
            adapted = AdaptedLikelihood(
                design, kernel, self.family, vector, rule.count, self.seed, is_rough
            )
            return Likelihood(adapted, design.layout, adapted.covariance(vector))
        # The people of a market share their nodes.
        n_sets = design.layout.n_people if design.compact.layout.shares is None else 1
        nodes = rule.nodes(self.family, n_sets, self.seed)
        return Likelihood(partial(self.family.on_nodes, design, kernel, *nodes), design.layout)

    def _approach(self, rule: Rule, vector: Floats) -> Floats:
        """Near the optimum, by short climbs on nodes that are adapted afresh for each."""
        before = -np.inf
        for _ in range(min(_MOST_ROUNDS, self.max_iterations // _ROUND_STEPS)):
            likelihood = self._likelihood(rule, vector, is_rough=True)
            vector, value = likelihood.climb(vector, _ROUND_STEPS, _ROUGHLY_SETTLED)
            vector = self.family.with_positive_spreads(vector)
            if value < before + _ROUND_GAIN:
                break
            before = value
        return vector

    def _climb(self, likelihood: Likelihood, start: Floats) -> tuple[Floats, float]:
        if likelihood.covariance is not None:
            # Adapted nodes are tied to the signs that the factor had, and a sign changes no result.
            return likelihood.climb(start, self.max_iterations, _ROUGHLY_SETTLED)
        vector, value = likelihood.climb(start, self.max_iterations)
        mirrored = self.family.with_positive_spreads(vector)
        if np.array_equal(mirrored, vector):
            return vector, value
        # Nodes are not symmetric, so the mirror image of an optimum is only near another one.
        return likelihood.climb(mirrored, self.max_iterations)
