"""Draws for any estimator, from refitting it on resampled clusters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.control import FirstStage
from rcgrid.errors import ConvergenceError, DataError, RcgridError, joined
from rcgrid.estimators.base import Estimator, Seed, announce, read_seed, require_estimator
from rcgrid.estimators.bayesian.design_effects import DesignEffects
from rcgrid.estimators.response_formats import dispersion_warnings
from rcgrid.estimators.workspace import Workspace
from rcgrid.evaluation.first_stages import FirstStages
from rcgrid.evaluation.parallel import check_workers, run_jobs
from rcgrid.evaluation.rare import Estimability, TopUp, name_coefficients
from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.numerics.memory import require_at_most, require_memory
from rcgrid.numerics.threads import single_blas
from rcgrid.results.fit import Fit
from rcgrid.spec.grid import whole_number
from rcgrid.spec.model import Model
from rcgrid.spec.terms import Terms, require_choice_data
from rcgrid.tastes.distribution import Distribution
from rcgrid.tastes.draws import Draws
from rcgrid.tastes.points import Tastes

# With fewer clusters than this, resampling them understates the spread.
_FEW_CLUSTERS = 20
_MOST_REPLICATES = 100_000
# Adding more than this share of the clusters to the resamples narrows every interval noticeably.
_MANY_ADDED = 0.05


def bootstrap(
    estimator: Estimator,
    model: Model,
    data: ChoiceData,
    replicates: int = 200,
    seed: Seed = 0,
    workers: int | None = None,
    progress: bool = True,
    *,
    first_stage: FirstStage | Sequence[FirstStage] | None = None,
) -> Fit:
    """The estimator's fit on all the data, with draws from refitting it on resampled clusters.

    Each replicate redoes the first step and the tuning, and keeps the grid. Copies of a cluster
    count as separate people, but stay in one fold. A replicate that cannot be fitted, or does not
    converge, is left out, counted in ``fit.diagnostics.failed_replicates`` and warned of.

    With frequencies, each of the people whom a row stands for is drawn separately, unless the data
    names clusters. With market shares, whole markets are drawn.

    A rare level or alternative may be absent from a resample, or never chosen in it. The resample
    is then topped up with the few clusters that it takes to estimate that coefficient. A warning
    counts these resamples and names the coefficients, whose own intervals are too narrow.

    Parameters
    ----------
    estimator
        The estimator to fit, and to refit on each resample.
    model
        The model.
    data
        The data, in memory. Its clusters, by default its people, are what is resampled.
    replicates
        The number of resamples. A longer run with the same seed starts with a shorter one's.
    seed
        A whole number or a NumPy Generator, which settles the resamples.
    workers
        Processes for the replicates. None follows an enclosing ``joblib.parallel_config``, or
        uses every core if the work is long. The result does not depend on it.
    progress
        Whether to show a bar, on a terminal or in a notebook.
    first_stage
        What ``control_function`` returned, if the data was built from its table; or a list of
        those. It is estimated again in each resample, so the intervals allow for its error.

    Returns
    -------
    Fit
        The estimate from all the data. Its summary, and any answer with ``draws=True``, use the
        replicates.

    Examples
    --------
    >>> model = rc.Model(fixed=["time", "price"])
    >>> fit = rc.bootstrap(rc.MultinomialLogit(), model, rc.datasets.train(), replicates=20)
    >>> fit.draw_kind, fit.fixed_draws().shape
    ('bootstrap', (1, 20, 2))
    """
    require_estimator(estimator, "The first argument of bootstrap")
    require_choice_data(data)
    replicates, seed = whole_number("replicates", replicates, 2), read_seed(seed)
    check_workers(workers)
    clusters = _Clusters.of(data)
    workspace = estimator.workspace_for(model, data)
    stages = FirstStages.of(first_stage, workspace.terms, data)
    estimator.check_size(workspace)
    _require_room(replicates, estimator.least_points, len(workspace.design.random))
    fit = workspace.fit(estimator)
    points = fit.distribution.core.points
    _require_room(replicates, *points.shape)

    top_ups, is_separated = _top_ups(workspace, clusters, replicates, seed)
    topped = [each for each in top_ups if len(each.clusters)]
    # A level too rare for the fit on all the data to converge is so in every resample as well.
    is_lenient = not fit.converged and (is_separated or bool(topped))
    refitted = estimator.for_replicates(fit)
    job = _Refit(refitted, workspace.terms, data, clusters, stages, seed, is_lenient)
    items = [(replicate, each.clusters) for replicate, each in enumerate(top_ups)]
    results = list(run_jobs(job, items, workers, "Bootstrap", progress))
    kept = [result for result in results if not isinstance(result, str)]
    failures = [result for result in results if isinstance(result, str)]
    if len(kept) < 2:
        raise ConvergenceError(
            f"{len(failures):,} of {replicates:,} bootstrap replicates failed, which leaves no "
            "interval. The first: " + failures[0]
        )

    parameters = fit.parameters
    if parameters is not None and all(each.parameters is not None for each in kept):
        spread = np.std([each.parameters for each in kept], axis=0, ddof=1)
        parameters = parameters.assign(bootstrap_std_error=spread)
    diagnostics = replace(
        fit.diagnostics,
        replicates=replicates,
        clusters=clusters.total,
        failed_replicates=len(failures),
        topped_up_replicates=len(topped),
    )
    warnings = _warnings(estimator, clusters.total, failures, replicates)
    warnings += _rarity_warnings(topped, kept, clusters.total, replicates)
    tastes = Distribution.of(fit.core.tastes.gathered([each.tastes for each in kept]))
    fit = _resampled(fit, tastes, workspace)
    return announce(
        replace(
            fit,
            warnings=(*fit.warnings, *stages.warnings, *warnings),
            diagnostics=diagnostics,
            details={**fit.details, **diagnostics.details(), **stages.details},
            parameters=parameters,
            sample_stats=None,
        )
    )


def _resampled(fit: Fit, distribution: Distribution, workspace: Workspace) -> Fit:
    """The fit with these draws, and without what it said of a posterior's intervals."""
    new = replace(fit, distribution=distribution)
    if fit.draw_kind != "posterior":
        return new
    effects = DesignEffects.of(workspace)
    past = (*effects.warnings, *dispersion_warnings(workspace, fit))
    details = {topic: words for topic, words in fit.details.items() if topic not in effects.details}
    return replace(new, warnings=tuple(w for w in fit.warnings if w not in past), details=details)


def _require_room(replicates: int, n_points: int, n_random: int) -> None:
    instead = "Use fewer replicates: 200 to 2,000 are usual."
    require_memory(
        3 * replicates * n_points * (n_random + 1),
        f"{replicates:,} replicates of {n_points * (n_random + 1):,} numbers each",
        instead,
    )
    require_at_most(replicates, _MOST_REPLICATES, f"{replicates:,} replicates", instead)


def _top_ups(
    workspace: Workspace, clusters: "_Clusters", replicates: int, seed: int
) -> tuple[list[TopUp], bool]:
    """What each resample lacks, and whether the whole data is itself perfectly separated."""
    with single_blas():
        estimability = Estimability.of(workspace.design)
        top_ups = [
            estimability.top_up(clusters.copies(seed, n) > 0, np.random.default_rng([seed, n, 1]))
            for n in range(replicates)
        ]
    return top_ups, not estimability.opposed.all()


def _rarity_warnings(
    topped: Sequence[TopUp], kept: Sequence["_Replicate"], n_clusters: int, total: int
) -> list[str]:
    warnings = []
    if topped:
        added = [len(each.clusters) for each in topped]
        others = ", and so are the others" if sum(added) > _MANY_ADDED * n_clusters * total else ""
        warnings.append(
            f"In {len(topped):,} of {total:,} bootstrap resamples, {name_coefficients(topped)} "
            "could not be estimated, as when a rare level or alternative is absent, or never "
            f"chosen. Each was topped up with the clusters that it needed, at most {max(added):,} "
            f"of the {n_clusters:,}. The intervals of these coefficients are therefore too narrow"
            f"{others}. To avoid this, merge rare levels."
        )
    if unconverged := sum(not each.converged for each in kept):
        warnings.append(
            f"{unconverged:,} of {total:,} bootstrap replicates did not converge. They are kept, "
            "since the fit on all the data did not converge either, so its warnings apply to the "
            "intervals too."
        )
    return warnings


def _warnings(estimator: Estimator, n_clusters: int, failures: list[str], total: int) -> list[str]:
    warnings = []
    if estimator.rests_on_a_fit:
        warnings.append(
            "The first step is an earlier Fit, which the bootstrap cannot redo, so the intervals "
            "ignore its error. Pass the estimator in place of the Fit."
        )
    if n_clusters < _FEW_CLUSTERS:
        warnings.append(
            f"The bootstrap resampled only {n_clusters} clusters, so its intervals are likely too "
            "narrow. Use finer clusters if they are independent."
        )
    if failures:
        warnings.append(
            f"{len(failures):,} of {total:,} bootstrap replicates failed and are left out, which "
            "may narrow the intervals. The first: " + failures[0]
        )
    return warnings


@dataclass(frozen=True, eq=False)
class _Clusters:
    """The people with weight, grouped by cluster in the order of its hash, not of the rows.

    ``frequencies`` says how many clusters each stands for, if a person's copies are clusters.
    """

    people: Ints
    sizes: Ints
    frequencies: Floats | None

    @classmethod
    def of(cls, data: ChoiceData) -> "_Clusters":
        layout = data.core.layout
        counted = np.flatnonzero(layout.weights > 0)
        sizes = np.unique(layout.clusters[counted], return_counts=True)[1]
        if layout.n_clusters < 2:
            raise DataError(
                "The bootstrap resamples clusters, and the data has only one. Use finer clusters, "
                "or leave cluster= and person= out to resample cases."
            )
        people = counted[np.argsort(layout.clusters[counted], kind="stable")]
        return cls(people, sizes, layout.counts[people] if layout.copies_are_clusters else None)

    @property
    def total(self) -> int:
        return len(self.sizes) if self.frequencies is None else round(self.frequencies.sum())

    def copies(self, seed: int, replicate: int) -> Ints:
        """(n_clusters,) How often each comes up in as many draws, with replacement."""
        rng = np.random.default_rng([seed, replicate])
        if self.frequencies is not None:
            return rng.multinomial(self.total, self.frequencies / self.frequencies.sum())
        return np.bincount(rng.integers(self.total, size=self.total), minlength=self.total)

    def resample(
        self, data: ChoiceData, stages: FirstStages, seed: int, replicate: int, added: Ints
    ) -> ChoiceData:
        """The people of the clusters drawn, and once those of the clusters added."""
        copies = self.copies(seed, replicate)
        copies[added] = 1
        times = np.zeros(data.n_people)
        times[self.people] = np.repeat(copies, self.sizes)
        if self.frequencies is not None:
            times[self.people] /= self.frequencies
        data = stages.redone(data, times)
        if self.frequencies is None:
            return ChoiceData(data.core.take(np.repeat(self.people, np.repeat(copies, self.sizes))))
        drawn = copies > 0
        core = data.core.take(self.people[drawn], copies[drawn].astype(np.float64))
        # Somebody who is drawn twice must stay in one fold. A draw has one twin on average, so
        # cross-validation is given pairs, and never more units than there were people.
        units = np.clip(np.floor(copies / 2), 1.0, np.ceil(self.frequencies))[drawn]
        layout = replace(core.layout, frequencies=units)
        return ChoiceData(replace(core, layout=layout))


@dataclass(frozen=True, eq=False)
class _Replicate:
    """What the draws need of a fit, which is far less to send between processes."""

    tastes: Tastes
    parameters: Floats | None
    converged: bool


@dataclass(frozen=True, eq=False)
class _Refit:
    """Fits one replicate, or says why it failed."""

    estimator: Estimator
    terms: Terms
    data: ChoiceData
    clusters: _Clusters
    stages: FirstStages
    seed: int
    keeps_unconverged: bool

    def __call__(self, replicate_and_added: tuple[int, Ints]) -> _Replicate | str:
        data = self.clusters.resample(self.data, self.stages, self.seed, *replicate_and_added)
        try:
            workspace = Workspace(self.terms.model, data, self.terms, needs_sizes=False)
            fit = workspace.fit(self.estimator)
        except (RcgridError, np.linalg.LinAlgError) as error:
            return str(error)
        if not (fit.converged or self.keeps_unconverged):
            return joined(fit.warnings, " ")
        estimates = None if fit.parameters is None else fit.parameters["estimate"].to_numpy()
        return _Replicate(fit.core.tastes.with_draws(Draws()), estimates, fit.converged)
