"""Between ``HierarchicalBayes`` and its sampler: the data into its units, and the draws back."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rcgrid.estimators.bayesian.design_effects import DesignEffects
from rcgrid.estimators.bayesian.posterior import ExtendableRun
from rcgrid.estimators.workspace import Workspace
from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.transforms import Transforms
from rcgrid.samplers.hierarchical.panel import KernelForm, Problem
from rcgrid.samplers.hierarchical.sampling import GibbsChains
from rcgrid.samplers.hierarchical.state import (
    DISSIMILARITY_RATE,
    SCALE_RATE,
    Population,
    Prior,
    default_prior,
)
from rcgrid.spec.design import Design
from rcgrid.spec.kernels.evaluator import Evaluator
from rcgrid.tastes.convergence import LEAST_EFFECTIVE_SIZE, Convergence
from rcgrid.tastes.draws import DrawKind, Draws, Mixtures
from rcgrid.tastes.moments import closed_form
from rcgrid.tastes.normals import TransformedNormals

# A component with less than this share is not counted as one that the data use.
_USED_SHARE = 0.05
# R-hat seldom passes for every quantity before the least effective size is this large.
_SETTLED_SIZE = 1.25 * LEAST_EFFECTIVE_SIZE


@dataclass(frozen=True, kw_only=True, eq=False)
class ScaledModel:
    """A model on its data, as the sampler takes it.

    Attributes
    ----------
    units
        What the sampler's random coefficients, fixed ones and shifts are divided by, to be in the
        data's units.
    random, fixed, shapes
        The coefficients' names, with the shifts among the fixed, and the random ones' shapes.
    """

    problem: Problem
    prior: Prior
    units: Floats
    random: tuple[str, ...]
    fixed: tuple[str, ...]
    shapes: tuple[str, ...]

    @classmethod
    def of(
        cls, workspace: Workspace, shapes: tuple[str, ...], components: int | None, tails: bool
    ) -> "ScaledModel":
        design = workspace.design.tempered(DesignEffects.of(workspace).overall)
        signs = Transforms.of(shapes).log_signs
        if not design.layout.weights.all():
            design = design.take(np.flatnonzero(design.layout.weights))
        layout, scales, k = design.layout, workspace.design.scales.copy(), len(shapes)
        columns = workspace.design.column_scales
        scales[list(design.special.own)] = 1.0
        shifted = np.array(workspace.terms.traits.shifts, dtype=np.int64).reshape(-1, 2)
        n_fixed = len(design.fixed) - len(shifted)
        traits = design.traits if len(shifted) else np.zeros((layout.n_people, 0))
        spreads = np.sqrt(layout.weights @ traits**2 / layout.weights.sum())
        spreads = np.where(spreads > 0, spreads, 1.0)
        problem = Problem(
            x_random=design.x_random / columns[:k],
            x_fixed=design.x_fixed[:, :n_fixed] / columns[k : k + n_fixed],
            layout=layout,
            signs=signs,
            traits=traits / spreads,
            shifted=shifted,
            offset=design.offset,
            form=_form(design, workspace.kernel.evaluator, n_fixed),
        )
        # The shift of a logarithm owes nothing to the column's units.
        of_shifts = np.where(signs != 0, 1.0, scales[:k])[shifted[:, 0]] * spreads[shifted[:, 1]]
        return cls(
            problem=problem,
            prior=default_prior(signs, components, tails),
            units=np.append(scales[: k + n_fixed], of_shifts),
            random=design.random,
            fixed=design.fixed,
            shapes=shapes,
        )

    def draws(self, sampled: Population, kind: DrawKind) -> Draws:
        """In the data's units, with each level of a component as a component."""
        (chains, each), prior, k = sampled.shares.shape[:2], self.prior, len(self.random)
        size = chains * each
        flat = Population(*(part.reshape(size, *part.shape[2:]) for part in sampled))
        logged = self.problem.signs != 0
        divisors = np.where(logged, 1.0, self.units[:k])
        means = flat.means / divisors - logged * np.log(self.units[:k])
        stretches = np.exp(np.abs(flat.tail) * prior.levels)
        mixtures = Mixtures(
            shares=(flat.shares[..., None] * prior.level_shares).reshape(size, -1),
            means=np.repeat(means, len(prior.levels), axis=1),
            scales=(flat.scales[..., None] * stretches[:, None]).reshape(size, -1),
            factors=(flat.factor / divisors[:, None])[:, None],
        )
        fixed = flat.fixed
        if (form := self.problem.form) is not None:
            fixed = np.where(form.rates != 0, np.exp(form.rates * fixed), fixed)
        fixed = np.hstack([fixed, flat.shifts]) / self.units[k:]
        return Draws(kind=kind, shape=(chains, each), mixtures=mixtures, fixed=fixed)

    def tastes(self, sampled: Population, kind: DrawKind) -> TransformedNormals:
        return TransformedNormals.of_posterior(self.random, self.shapes, self.draws(sampled, kind))


def _form(design: Design, kernel: Evaluator, n_fixed: int) -> KernelForm | None:
    if kernel.is_logit:
        return None
    (nests, places), scale, k = kernel.nests(design), design.special.scale, len(design.random)
    rates = np.zeros(n_fixed)
    rates[places] = DISSIMILARITY_RATE
    if scale is not None and scale >= k:
        rates[scale - k] = SCALE_RATE
    return KernelForm(-1 if scale is None else scale, rates, nests, k + places)


@dataclass(frozen=True, eq=False)
class GibbsRun(ExtendableRun):
    """The chains' draws in the data's units, which are checked without the components' labels."""

    scaled: ScaledModel
    chains: GibbsChains

    def tastes(self) -> TransformedNormals:
        return self.scaled.tastes(self.chains.kept, "posterior")

    def is_at_limit(self) -> bool:
        return self.chains.is_at_limit

    def lengthen(self, convergence: Convergence) -> None:
        self.chains.lengthen(_SETTLED_SIZE / max(1.0, convergence.effective_size))

    def quick_check(self) -> Convergence:
        # The moments are usually the last to settle, and cost a twentieth of the whole check.
        draws = self.scaled.draws(self.chains.kept, "posterior")
        assert draws.mixtures is not None
        moments = closed_form(draws.mixtures, self.scaled.shapes)
        columns = np.hstack([moments.means, moments.deviations]).T
        return Convergence.of({str(j): x.reshape(draws.shape) for j, x in enumerate(columns)})

    def stats(self) -> dict[str, Any]:
        """In each draw, the number of components in use, and the tail if there is one."""
        kept = self.chains.kept
        found = {"components": (kept.shares >= _USED_SHARE).sum(axis=2)}
        if len(self.scaled.prior.levels) > 1:
            found["tail"] = np.abs(kept.tail[..., 0])
        return found
