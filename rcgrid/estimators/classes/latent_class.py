"""The latent class logit."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.partitioned import PartitionedData
from rcgrid.errors import SpecificationError, phrase, suggest
from rcgrid.estimators.base import Estimator, Seed, read_seed
from rcgrid.estimators.classes.likelihood import ClassData, Classes, ClassLikelihood, Evaluation
from rcgrid.estimators.classes.outcome import BestMaximum
from rcgrid.estimators.classes.search import SAME, Maximum, MultiStart, finished
from rcgrid.estimators.parametric.normal import MultinomialLogit
from rcgrid.estimators.plain_fit import plain_start
from rcgrid.estimators.workspace import Workspace
from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.numerics.memory import require_at_most, require_memory
from rcgrid.results.fit import Fit
from rcgrid.spec.design import Design
from rcgrid.spec.grid import whole_number
from rcgrid.spec.model import Model
from rcgrid.tastes.classes import LatentClasses

# Larger data are searched on a sample of this many rows, and its best few maxima finished on all.
_SAMPLE_ROWS, _FINISHED = 100_000, 4
_MOST_CLASSES, _MOST_STARTS = 100, 100_000
# Of a bootstrap's replicate, which also starts from the estimate.
_REPLICATE_STARTS = 4


@dataclass(frozen=True, kw_only=True)
class LatentClass(Estimator):
    """The latent class logit: people fall into a few classes, each with tastes of its own.

    The model's ``random`` coefficients differ by class, and its ``fixed`` ones are shared. Its
    ``traits`` set a person's chance of each class, by a multinomial logit. Classes are numbered
    from 1, the largest first. ``fit.class_profile`` describes them, and
    ``fit.class_probabilities`` says who belongs to each.

    Parameters
    ----------
    classes
        The number of classes; or several, such as ``range(1, 7)``, to fit them all and return the
        best by BIC. ``fit.selection`` has the BIC, AIC and entropy of each.
    starts
        The number of searches for the best of the likelihood's many maxima. Each climbs from
        random classes, and then tries splitting and replacing them. By default there are 10, and
        up to 50 if fewer than three agree.
    held
        Coefficients that are not estimated in some class: a mapping of names to values for class
        1, for class 2, and so on. With ``[{"cost": 0}]`` class 1 ignores the cost. These classes
        keep their numbers, whatever their sizes.
    seed
        For the starts and the asymptotic draws.

    Examples
    --------
    >>> model = rc.Model(random=["pf", "cl", "loc", "wk", "tod", "seas"])
    >>> fit = rc.LatentClass(classes=3).fit(model, rc.datasets.electricity())
    >>> round(fit.log_likelihood, 1)
    -4298.0
    """

    classes: int | Sequence[int] = 3
    starts: int | None = None
    held: Sequence[Mapping[str, float]] = ()
    seed: Seed = 0

    def __post_init__(self) -> None:
        if isinstance(self.classes, Iterable) and not isinstance(self.classes, str):
            counts = set()
            for count in self.classes:
                counts.add(whole_number("Each of classes", count, 1))
                _require_few(max(counts))
            if not counts:
                raise SpecificationError("classes is empty. Give a number, or range(1, 7).")
            object.__setattr__(self, "classes", tuple(sorted(counts)))
        else:
            _require_few(whole_number("classes", self.classes, 1))
        if self.starts is not None:
            count = whole_number("starts", self.starts, 1)
            require_at_most(count, _MOST_STARTS, f"{count:,} starts", "Use a few hundred at most.")
        object.__setattr__(self, "held", _read_held(self.held, self._counts[0]))
        object.__setattr__(self, "seed", read_seed(self.seed))

    @property
    def _counts(self) -> tuple[int, ...]:
        return tuple(self.classes) if isinstance(self.classes, Sequence) else (int(self.classes),)

    def workspace_for(self, model: Model, data: ChoiceData | PartitionedData) -> Workspace:
        """:meta private:"""
        if not getattr(model, "traits", ()):
            return Workspace(model, data)
        # The shifts need not be identified, since none is estimated.
        return _without_shifts(Workspace(model, data, is_checked=False))

    def run(self, workspace: Workspace) -> Fit:
        """:meta private:"""
        return super().run(_without_shifts(workspace))

    def check_size(self, workspace: Workspace) -> None:
        design, count = workspace.design, self._counts[-1]
        if not design.random:
            raise SpecificationError(
                "Latent classes differ in their random coefficients, and the model has none. List "
                "those that differ by class in "
                + phrase("random")
                + ", and the shared ones in fixed."
            )
        if count > (n_people := np.count_nonzero(design.layout.weights)):
            raise SpecificationError(
                f"{count} classes need at least as many people, and the data has {n_people}. Use "
                "fewer classes, or check person=."
            )
        width = len(design.scales) + len(workspace.terms.traits.terms) + 1
        require_memory(
            count * (6 * width * design.layout.n_cases + 3 * design.compact.layout.n_rows)
            + 6 * (count * width) ** 2,
            f"{count} classes on {design.layout.n_rows:,} rows",
            "Use fewer classes or coefficients, or a sample of the people.",
        )

    def estimate(self, workspace: Workspace) -> Fit:
        outcomes = [self._outcome(workspace, count) for count in self._counts]
        best = min(outcomes, key=lambda each: each.row["bic"])
        return best.fit(outcomes, read_seed(self.seed))

    def for_replicates(self, fit: Fit) -> Estimator:
        """As many classes as were chosen, numbered like the fit's. :meta private:"""
        tastes = fit.core.tastes
        assert isinstance(tastes, LatentClasses)
        return _MatchedRefit(
            classes=len(tastes.points),
            starts=_REPLICATE_STARTS,
            held=self.held,
            seed=self.seed,
            original=Classes(tastes.points, tastes.log_odds, tastes.fixed),
        )

    def _what_to_check(self) -> str:
        return "Check the values in held."

    def _outcome(self, workspace: Workspace, count: int) -> BestMaximum:
        likelihood = ClassLikelihood(_people(workspace)[0], self._held_values(workspace, count))
        # The same likelihood is quicker to search in utility, where a scale can also pass 0.
        is_moved = likelihood.is_free.all() and _is_also_in_utility(workspace.design)
        searched = workspace.in_preference_space if is_moved else workspace
        everyone, sample = _people(searched)
        given, special = self._first_start(likelihood), workspace.design.special
        if given is not None and is_moved:
            # Dividing by 1 over the scale is multiplying by it.
            given = _converted(given, lambda b: special.from_utility(b, 1 / b[special.scale]))
        rng = np.random.default_rng([read_seed(self.seed), count])
        search = MultiStart(replace(likelihood, people=sample), _one_class(searched), rng)
        ends, on_all = search.run(self.starts, given), replace(likelihood, people=everyone)
        reached: list[tuple[Evaluation, int]] = []
        while ends and len(reached) < (1 if sample is everyone else _FINISHED):
            alike = sum(end.value > ends[0].value - SAME for end in ends)
            reached.append((finished(on_all, on_all.classes(ends[0].vector)), alike))
            ends = ends[alike:]
        best = max(
            (evaluation for evaluation, _ in reached), key=lambda evaluation: evaluation.value
        )
        agreed = sum(alike for evaluation, alike in reached if evaluation.value > best.value - SAME)
        if is_moved:
            found = _converted(best.classes, lambda b: special.from_utility(b, -b[special.scale]))
            best = likelihood.at(likelihood.vector(found))
        free = np.flatnonzero(likelihood.is_free.all(axis=1))
        order = np.arange(count)
        order[free] = free[self._order(best, free)]
        maximum = Maximum.of(likelihood.at(likelihood.vector(best.classes.take(order.tolist()))))
        return BestMaximum(workspace, maximum, max(len(search.ends), 1), agreed)

    def _first_start(self, likelihood: ClassLikelihood) -> Classes | None:
        return None

    def _order(self, evaluation: Evaluation, free: Ints) -> Ints:
        """The order of these classes, which hold nothing and so may change places."""
        return np.argsort(-evaluation.sizes[free], kind="stable")

    def _held_values(self, workspace: Workspace, count: int) -> Floats:
        names = workspace.design.random
        held = np.full((count, len(names)), np.nan)
        for values, given in zip(held, self.held, strict=False):
            for name, value in given.items():
                if name not in names:
                    raise SpecificationError(
                        f"held names {name!r}, which is not a random coefficient. "
                        f"{suggest(name, names)}"
                    )
                values[names.index(name)] = value
        if count == 1 and not (np.isnan(held).any() or workspace.design.fixed):
            raise SpecificationError("held leaves one class nothing to estimate. Use more classes.")
        return np.asarray(held * workspace.design.scales[: len(names)])


@dataclass(frozen=True, kw_only=True)
class _MatchedRefit(LatentClass):
    """A bootstrap's refit, whose classes are matched to the original's by who belongs to them."""

    original: Classes

    def estimate(self, workspace: Workspace) -> Fit:
        outcome = self._outcome(workspace, self._counts[0])
        # A class that runs off belongs in the tail of an interval, so the replicate is kept.
        return replace(outcome.fit([outcome], None), converged=outcome.maximum.is_sound)

    def _first_start(self, likelihood: ClassLikelihood) -> Classes:
        people, original = likelihood.people, self.original
        own, shared = np.split(people.scales, [people.n_random])
        log_odds = original.log_odds * people.trait_scales
        return Classes(original.points * own, log_odds, original.fixed * shared)

    def _order(self, evaluation: Evaluation, free: Ints) -> Ints:
        from scipy.optimize import linear_sum_assignment

        likelihood = evaluation.likelihood
        before = likelihood.at(likelihood.vector(self._first_start(likelihood))).posterior
        overlap = (before[free] * likelihood.people.weights) @ evaluation.posterior[free].T
        return np.asarray(linear_sum_assignment(overlap, maximize=True)[1])


def _without_shifts(workspace: Workspace) -> Workspace:
    """The same model and data, with traits that shift nothing."""
    terms = workspace.terms
    if not terms.traits.shifts or workspace.is_partitioned:
        return workspace
    bare = replace(terms, traits=replace(terms.traits, shifts=()))
    return workspace.once("no shifts", lambda: Workspace(terms.model, workspace.data, bare))


def _people(workspace: Workspace) -> tuple[ClassData, ClassData]:
    """Everyone, and those on whom the search is made."""
    design, kernel = workspace.design, workspace.kernel.evaluator

    def pack() -> tuple[ClassData, ClassData]:
        everyone, sample = ClassData.of(design, kernel), design.sample(_SAMPLE_ROWS)
        return everyone, everyone if sample is design else ClassData.of(sample, kernel, everyone)

    return workspace.once("people in classes", pack)


def _is_also_in_utility(design: Design) -> bool:
    """Whether classes in money are just classes in utility, with the same coefficients shared."""
    scale, shared = design.special.scale, len(design.fixed) - len(design.special.own)
    return scale is not None and (scale >= len(design.random) or not shared)


def _converted(classes: Classes, convert: Callable[[Floats], Floats]) -> Classes:
    both = np.array([convert(np.append(point, classes.fixed)) for point in classes.points])
    points, fixed = np.hsplit(both, [classes.points.shape[1]])
    return Classes(points, classes.log_odds, fixed[0])


def _one_class(workspace: Workspace) -> Floats:
    """(n_terms,) The scaled coefficients if everyone had the same."""
    if workspace.kernel.evaluator.is_logit:
        # A separating column's coefficient is far out, where no class could move it.
        plain = plain_start(workspace)
        return np.where(plain.separating, plain.coefficients.clip(-3, 3), plain.coefficients)
    tastes = workspace.fit(MultinomialLogit()).core.tastes
    return np.append(tastes.points[0], tastes.fixed) * workspace.design.scales


def _require_few(count: int) -> None:
    instead = "Use GridLikelihood, whose many points stand still."
    require_at_most(count, _MOST_CLASSES, f"{count:,} classes", instead)


def _read_held(held: object, least: int) -> tuple[dict[str, float], ...]:
    if not (
        isinstance(held, Sequence)
        and all(isinstance(each, Mapping) for each in held)
        and all(isinstance(v, Real) and math.isfinite(v) for each in held for v in each.values())
    ):
        raise SpecificationError(
            "held must be a list with a mapping of coefficients to finite numbers for each of the "
            f'first classes, as in held=[{{"cost": 0}}], not {held!r}.'
        )
    if len(held) > least:
        raise SpecificationError(
            f"held describes {len(held)} classes, but classes allows only {least}. Raise classes."
        )
    return tuple({name: float(value) for name, value in each.items()} for each in held)
