"""The rules by which a parametric mixed logit integrates over its coefficients."""

import math
from dataclasses import dataclass

import numpy as np

from rcgrid.errors import SpecificationError, suggest
from rcgrid.estimators.parametric.family import Family
from rcgrid.numerics import nodes
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.memory import require_memory
from rcgrid.numerics.transforms import standardise
from rcgrid.spec.design import Design
from rcgrid.spec.grid import whole_number
from rcgrid.spec.kernels.evaluator import Evaluator

RULES = ("auto", "adapted", "halton", "sobol", "quadrature")
# mlogit drops this many Halton terms, and so do we, to reproduce its results.
_HALTON_SKIP = 100
# People reuse blocks of Sobol nodes once those would pass this many numbers.
_MOST_SOBOL_NUMBERS = 2**24
# The node counts that rule="auto" works through, in one, two and more dimensions.
_LADDERS = {1: (61, 181, 541, 1621, 4861), 2: (300, 900, 2700, 8100, 24300)}
_LADDER_BEYOND = (512, 2048, 8192, 32768)
# Likewise the change in log-likelihood that it accepts: outright, or as a share of the whole.
_TOLERANCES = {1: (0.02, 5e-6), 2: (0.2, 5e-5)}
_TOLERANCE_BEYOND = (2.0, 1e-3)
# Adapted nodes start at this many a coefficient, as a power of two, and grow fourfold, this often.
_ADAPTED_EACH, _LEAST_ADAPTED, _ADAPTED_RUNGS = 6, 64, 5
_ADAPTED_LADDERS = {1: (21, 61, 181, 541), 2: (100, 300, 900, 2700)}
# The log-likelihood is then reported on the finer nodes, whose error is well below this.
_TOLERANCE_ADAPTED = (1.0, 2e-4)
# From this many, what noise is left comes from a few odd people, and more nodes do little for it.
_MANY_ADAPTED = 1024
# Quadrature gives way to adapted nodes after this many rungs: people's likelihoods are too sharp.
_QUADRATURE_RUNGS = {1: 3, 2: 2}
# Across a kink the error of evenly spaced nodes falls only as the square of their spacing.
_MORE_AT_A_KINK = 3
# With fewer cases a person than this, nodes from the population are as good, and quicker.
_PANEL_CASES = 2.0
# Nodes that the user gave are questioned only if the estimates could be a standard error off.
_TOLERANCE_IF_GIVEN = 0.5


def check_rule(rule: str, count: int | None) -> None:
    if rule not in RULES:
        raise SpecificationError(f"rule={rule!r} is not a rule. {suggest(rule, RULES)}")
    if count is not None:
        whole_number("nodes", count, 2)


@dataclass(frozen=True)
class Rule:
    """A kind of nodes, and how many each person gets."""

    name: str
    count: int

    @classmethod
    def ladder(
        cls, name: str, count: int | None, design: Design, kernel: Evaluator, is_smooth: bool
    ) -> list["Rule"]:
        """The rules to try in turn. The last only checks the one before it."""
        size, layout = len(design.random), design.layout
        if name == "adapted" and not kernel.is_compiled:
            raise SpecificationError(
                'rule="adapted" needs a compiled kernel, the logit or the nested logit. Leave rule '
                'out, or use "halton".'
            )
        times = _MORE_AT_A_KINK if size == 1 and not is_smooth else 1
        counts = [times * n for n in _LADDERS.get(size, _LADDER_BEYOND)]
        # Only the compiled kernel is quick when each person has their own nodes.
        best = [
            cls("sobol" if size > 2 and kernel.is_compiled else "quadrature", n) for n in counts
        ]
        least = 2 ** math.ceil(math.log2(max(_ADAPTED_EACH * size, _LEAST_ADAPTED)))
        rungs = _ADAPTED_LADDERS.get(size) or [least * 4**n for n in range(_ADAPTED_RUNGS)]
        adapted = [cls("adapted", times * n) for n in rungs]
        if name == "adapted":
            best = adapted
        elif kernel.is_compiled and layout.n_cases >= _PANEL_CASES * layout.n_people:
            best = [*best[: _QUADRATURE_RUNGS[size]], *adapted[1:]] if size <= 2 else adapted
        if name in ("auto", "adapted") and count is None:
            return best
        count = count or (counts[2] if name == "quadrature" else 1000)
        given = cls(best[0].name if name == "auto" else name, count)
        # A better rule needs fewer nodes to check a worse one.
        if given.name != best[0].name and (size <= 2 or best[0].name == "adapted"):
            return [given, best[2]]
        return [given, cls(best[0].name, max(4 * count, best[1].count))]

    def nodes(self, family: Family, n_people: int, seed: int) -> tuple[Floats, Floats]:
        """(n_sets, n_random, n_nodes) nodes of the family's shapes, and (n_nodes,) weights."""
        n_random = len(family.random)
        n_sets = 1 if self.name == "quadrature" else n_people
        if self.name == "sobol":
            n_sets = min(n_people, max(1, _MOST_SOBOL_NUMBERS // (self.count * n_random)))
        require_memory(
            3 * n_sets * self.count * n_random,
            f"{self.count:,} nodes for each of {n_sets:,} people",
            'Use fewer nodes, or rule="sobol", which reuses them.',
        )
        if self.name == "quadrature":
            normal, weights = nodes.shared_nodes(self.count, n_random)
        else:
            size, weights = n_sets * self.count, np.full(self.count, 1.0 / self.count)
            if self.name == "halton":
                normal = nodes.normal_quantiles(nodes.halton(size, n_random, _HALTON_SKIP))
            else:
                normal = nodes.normal_quantiles(nodes.sobol(size, n_random, seed))
        blocks = standardise(normal, family.shapes).reshape(n_sets, len(weights), n_random)
        return np.ascontiguousarray(blocks.swapaxes(1, 2)), weights

    def tolerance(self, log_likelihood: float, n_random: int, is_given: bool) -> float:
        """How far the log-likelihood may move under more nodes for these to count as enough."""
        beyond = (
            _TOLERANCE_ADAPTED
            if self.name == "adapted" and self.count < _MANY_ADAPTED
            else _TOLERANCE_BEYOND
        )
        least, share = _TOLERANCES.get(n_random, beyond)
        return max(least, share * abs(log_likelihood), _TOLERANCE_IF_GIVEN * is_given)

    def __str__(self) -> str:
        return f"{self.name}, {self.count:,} nodes"
