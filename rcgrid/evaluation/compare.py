"""Compare estimators and models by how well they predict choices they have not seen."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from rcgrid.data.choice_data import ChoiceData
from rcgrid.errors import RcgridError, SpecificationError, warn
from rcgrid.estimators.base import Estimator, Seed, announce, read_seed, require_estimator
from rcgrid.estimators.parametric.normal import MultinomialLogit
from rcgrid.estimators.registry import default_estimators
from rcgrid.estimators.workspace import Workspace
from rcgrid.evaluation.parallel import run_jobs
from rcgrid.evaluation.scores import RULED_OUT, FoldJob, FoldScores, score_table
from rcgrid.evaluation.splits import NEVER_HELD_OUT, separate_copies, split_cases, split_people
from rcgrid.numerics.arrays import Bools, Floats
from rcgrid.results.comparison import Comparison
from rcgrid.results.fit import Fit
from rcgrid.results.record import HoldOut
from rcgrid.spec.grid import whole_number
from rcgrid.spec.model import Model
from rcgrid.spec.observed import observed
from rcgrid.spec.terms import require_choice_data
from rcgrid.spec.utility import Utility

type Estimators = Mapping[str, Estimator | Fit]
type Models = Mapping[str, Model | tuple[Model, Estimator | Estimators]]


def read_candidates(
    models: Model | Models, estimators: Estimators | None
) -> dict[str, tuple[Model, dict[str, Estimator | Fit]]]:
    """By each model's name, the model and its estimators under their names in the comparison."""
    if not isinstance(models, Mapping):
        return {"": (models, _checked(default_estimators() if estimators is None else estimators))}
    if not models or not all(isinstance(name, str) and name for name in models):
        raise SpecificationError(
            'Give each model a name, as in {"linear": model, "logarithmic": other}.'
        )
    found = {}
    for name, given in models.items():
        is_pair = isinstance(given, tuple | list) and len(given) == 2
        model, own = given if is_pair else (given, estimators)  # type: ignore[misc]
        if not isinstance(model, Model):
            raise SpecificationError(
                f"{name!r} must be an rc.Model, or a pair of a model and its own estimator, not a "
                f"{type(model).__name__}. The call is rc.compare(models, data, estimators)."
            )
        if own is None:
            own = default_estimators() if model.random else {"logit": MultinomialLogit()}
        own = _checked({name: own} if is_pair and not isinstance(own, Mapping) else own)
        named = {f"{name}: {key}" if len(own) > 1 else name: each for key, each in own.items()}
        found[name] = model, named
    names = [name for _, own in found.values() for name in own]
    if len(set(names)) < len(names):
        raise SpecificationError("Two fits would have one name. Leave colons out of the names.")
    return found


def _checked(estimators: object) -> dict[str, Estimator | Fit]:
    named = estimators if isinstance(estimators, Mapping) else {}
    if not named or not all(isinstance(name, str) for name in named):
        raise SpecificationError(
            'estimators must map names to estimators, as in {"fkrb": rc.FKRB(), "enet": '
            "rc.ElasticNet()}."
        )
    for name, each in named.items():
        if not isinstance(each, Fit):
            require_estimator(each, repr(name))
    return dict(named)


def _leakage_warnings(estimators: Estimators, unit: str) -> list[str]:
    return [
        f"{name} rests on an earlier Fit, which has seen the held-out {unit} if it came from this "
        "data, so its score is flattered. Pass the estimator in place of the Fit."
        for name, each in estimators.items()
        if isinstance(each, Fit) or each.rests_on_a_fit
    ]


def compare(
    model: Model | Models,
    data: ChoiceData,
    estimators: Mapping[str, Estimator | Fit] | None = None,
    *,
    hold_out: HoldOut = "people",
    folds: int = 5,
    seed: Seed = 0,
    workers: int | None = None,
    progress: bool = True,
) -> Comparison:
    """Score estimators by the log-probability of held-out choices, on the same folds.

    Inside each fold everything is fitted again: the first step (once, for all the estimators
    that share it), an automatic grid and the penalty.

    A rare level or alternative may be absent from the people that a fold is fitted on, or never
    chosen by them. The few clusters that it takes to estimate its coefficient are then never held
    out, and no estimator is scored on them. A warning gives their number and the coefficients.
    When cases are held out the same goes for single cases, and for people who have too few.

    Parameters
    ----------
    model
        A model, or several by name. Each is then fitted by every estimator, as ``"model:
        estimator"``, or under its own name if there is only one. To give a model its own, pass a
        pair: ``{"plain": model, "mixed": (other, rc.NormalMixedLogit())}``.
    data
        The cases and their choices, in memory. Folds keep each of its clusters together.
    estimators
        By name. By default ``"fkrb"``, ``"elastic_net"``, ``"dirichlet"`` and ``"normal"``.
    hold_out
        ``"people"`` holds out whole clusters of people, and predicts them from the population's
        tastes. ``"cases"`` deals each person's cases evenly among the folds, at random. A whole
        number holds out that many of each person's last cases, in the table's order, in one split.
        A held-out case is predicted from the person's other cases, as by ``predict(given=)``, and
        the table then has a ``hit_rate`` too.
    folds, seed
        The number of folds, and the seed that assigns clusters or cases to them. ``folds`` is not
        used when ``hold_out`` is a number.
    workers
        Processes for the folds. None follows an enclosing ``joblib.parallel_config``, or uses
        every core if the work is long. The result does not depend on it.
    progress
        Whether to show a bar, on a terminal or in a notebook.

    Returns
    -------
    Comparison
        The table of scores, a verdict in words, and each estimator's fit on all the data.

    Examples
    --------
    >>> model, logit = rc.Model(fixed=["price", "time"]), {"logit": rc.MultinomialLogit()}
    >>> rc.compare(model, rc.datasets.train(), logit, hold_out=2).held_out
    "each person's last 2 cases (470 in all)"
    """
    import xarray as xr

    candidates = read_candidates(model, estimators)
    estimators = {name: each for _, own in candidates.values() for name, each in own.items()}
    hold_out = _read_hold_out(hold_out)
    warnings = _leakage_warnings(estimators, "people" if hold_out == "people" else "cases")
    folds = 1 if isinstance(hold_out, int) else whole_number("folds", folds, 2)
    require_choice_data(data)
    given, seed = data, read_seed(seed)
    workspaces = {name: _workspace(name, *each, given) for name, each in candidates.items()}
    data, portions = separate_copies(given, hold_out, folds, seed)
    is_same = portions is None and data.core.answers is None
    splits = []
    for workspace in workspaces.values():
        design = workspace.design if is_same else Utility.of(workspace.terms).design(data)
        splits.append(
            split_people(observed(design).compact, folds, seed, portions)
            if hold_out == "people"
            else split_cases(data, design, hold_out, folds, seed)
        )
    # The folds follow from the data, and what one model cannot spare is held out for none.
    fold_of = np.array([each for each, _ in splits], dtype=np.int64).min(axis=0)
    warnings += dict.fromkeys(warning for _, own in splits for warning in own)
    models = [(workspaces[name].terms, own) for name, (_, own) in candidates.items()]
    by_case = hold_out != "people"
    job = FoldJob(models, given, data, fold_of, by_case)
    person_of = design.layout.person_of_case if by_case else np.arange(data.n_people)
    for warning in warnings:
        warn(warning)

    # The fit on all the data comes first, so that a mistake shows before any fold is run.
    whole, *parts = run_jobs(job, [None, *range(folds)], workers, "Comparing", progress)
    names, is_scored = list(estimators), fold_of != NEVER_HELD_OUT
    scores, hits = np.zeros((2, len(names), len(fold_of)))
    for fold, part in enumerate(parts):
        scores[:, fold_of == fold] = part.scores
        if part.hits is not None:
            hits[:, fold_of == fold] = part.hits
    for (name, fit), own in zip(whole.fits.items(), scores, strict=True):
        announce(fit, f"{name}: ")
        found = _not_converged(name, parts)
        if by_case:
            found += _ruled_out(name, own < RULED_OUT, data)
        for warning in found:
            warn(warning)
        warnings += found

    def by_person(values: Floats) -> Floats:
        return np.array([np.bincount(person_of, each) for each in values])

    n_scored = np.bincount(person_of, is_scored)
    layout = replace(design.layout, weights=design.layout.weights * (n_scored > 0))
    held_out, order = by_person(scores), given.core.person_order
    owner = np.arange(data.n_people) if portions is None else portions.people
    order = order[np.bincount(owner, n_scored, given.n_people)[order] > 0]
    totals = [np.bincount(owner, own * layout.weights, given.n_people) for own in held_out]
    table = score_table(names, held_out, by_person(whole.scores) @ layout.weights, layout, folds)
    if by_case:
        rates = by_person(hits) @ layout.weights / (n_scored @ layout.weights)
        place = list(table.columns).index("elpd") + 1
        table.insert(place, "hit_rate", rates[[names.index(name) for name in table.index]])
    n_counted = round(layout.counts[n_scored > 0].sum())
    sizes = {} if given.core.layout.frequencies is None else {"people": n_counted}
    if layout.shares is not None:
        sizes["markets"] = len(order)
    return Comparison(
        table=table,
        pointwise=xr.DataArray(
            np.array(totals)[:, order],
            coords={"estimator": names, "person": np.asarray(given.core.people[order])},
            name="log_density",
            attrs=sizes,
        ),
        fits=whole.fits,
        folds=folds,
        warnings=tuple(warnings),
        hold_out=hold_out,
        n_held_out_cases=round(float(n_scored @ layout.counts)) if by_case else None,
    )


def _workspace(name: str, model: Model, estimators: Estimators, data: ChoiceData) -> Workspace:
    """The model on the data, checked for these estimators."""
    try:
        workspace = Workspace(model, data, needs_sizes=False)
        for each in estimators.values():
            if not isinstance(each, Fit):
                each.check_size(workspace)
    except RcgridError as error:
        if not name:
            raise
        raise type(error)(f"In the model {name!r}: " + str(error)) from error
    return workspace


def _read_hold_out(given: object) -> HoldOut:
    if isinstance(given, str) and given in ("people", "cases"):
        return "people" if given == "people" else "cases"
    if isinstance(given, int | np.integer) and not isinstance(given, bool) and given >= 1:
        return int(given)
    raise SpecificationError(
        'hold_out must be "people", "cases", or how many of each person\'s last cases to hold out '
        f"(a whole number, 1 or more), not {given!r}."
    )


def _not_converged(name: str, parts: list[FoldScores]) -> list[str]:
    failed = [part.failures[name] for part in parts if name in part.failures]
    if not failed:
        return []
    where = f"in {len(failed)} of {len(parts)} folds" if len(parts) > 1 else "on the earlier cases"
    return [f"{name} did not converge {where}, which its score includes. " + failed[0]]


def _ruled_out(name: str, is_ruled_out: Bools, data: ChoiceData) -> list[str]:
    cases = np.flatnonzero(is_ruled_out)
    if not len(cases):
        return []
    return [
        f"{name} gave a probability of 0, or under 1e-100, to {len(cases):,} of the held-out "
        f"choices ({data.core.describe_cases(cases)}). Each takes over 230 from its score, "
        "which may decide the comparison. Look for a wrong value in those cases."
    ]
