"""Which people or cases are held out in which fold, and the data on either side."""

from dataclasses import replace
from typing import Literal

import numpy as np

from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.labels import hash_labels
from rcgrid.errors import DataError, SpecificationError
from rcgrid.evaluation.rare import Estimability, name_coefficients
from rcgrid.numerics.arrays import Bools, Hashes, Ints
from rcgrid.numerics.folds import Folds, Portions, cluster_hashes, scramble
from rcgrid.numerics.layout import Layout
from rcgrid.spec.design import Design
from rcgrid.spec.observed import observed

NEVER_HELD_OUT = -1


def separate_copies(
    data: ChoiceData, hold_out: Literal["people", "cases"] | int, folds: int, seed: int
) -> tuple[ChoiceData, Portions | None]:
    """The data with a person for each portion of the copies, if copies are held out separately."""
    layout = data.core.layout
    if hold_out != "people" and layout.shares is not None:
        raise DataError(
            "A held-out case is predicted from the same person's other cases, which market shares "
            'do not follow. Use hold_out="people", which holds out whole markets.'
        )
    if hold_out == "cases" and layout.frequencies is not None:
        layout = replace(layout, clusters=hash_labels(data.core.people), copies_are_clusters=True)
    if isinstance(hold_out, int) or not layout.copies_are_clusters:
        return data, None
    # Cases are dealt within people, who may then be fewer than the folds.
    count = folds if hold_out == "people" else min(folds, len(cluster_hashes(layout)))
    portions = Folds.for_clusters(cluster_hashes(layout), count, seed, 1).portions(layout)
    return ChoiceData(data.core.separated(portions.people, portions.frequencies)), portions


def split_people(
    design: Design, folds: int, seed: int, portions: Portions | None = None
) -> tuple[Ints, list[str]]:
    """(n_people,) Each person's fold, and a warning if some must never be held out."""
    layout, estimability = design.layout, Estimability.of(design)
    if portions is None:
        portions = Folds.for_clusters(cluster_hashes(layout), folds, seed, 1).portions(layout)
    fold_of = portions.folds
    top_ups, is_needed = estimability.top_ups_of_folds(fold_of, folds, seed)
    if not is_needed.any():
        return fold_of, []
    cause = (
        f"In {sum(len(each.clusters) > 0 for each in top_ups)} of {folds} folds, "
        f"{name_coefficients(top_ups)} could not be estimated without the people held out, as when "
        "a rare level or alternative is absent from the rest, or never chosen there."
    )
    if estimability.n_clusters - sum(len(each.clusters) for each in top_ups) < 2:
        raise DataError(
            f"{cause} That leaves too few to score. Merge rare levels, or use finer clusters."
        )
    warning = (
        f"{cause} So {layout.counts @ is_needed:,.0f} of {layout.total_people:,.0f} people stayed "
        "in every fit and are left out of the scores. All the estimators are scored on the same "
        "people. To score everyone, merge rare levels."
    )
    return np.where(is_needed, NEVER_HELD_OUT, fold_of), [warning]


def split_cases(
    data: ChoiceData, design: Design, hold_out: Literal["cases"] | int, folds: int, seed: int
) -> tuple[Ints, list[str]]:
    """(n_cases,) Each case's fold, and warnings of those that must never be held out."""
    layout = design.layout
    counted, sizes = layout.weights > 0, np.diff(layout.person_starts)
    least = 2 if hold_out == "cases" else hold_out + 1
    _require_panel(data, int(sizes[counted].max()), least)
    is_split = counted & (sizes >= least)
    warnings = []
    if n_short := round(layout.counts[counted & ~is_split].sum()):
        few = "only one case" if least == 2 else f"{least - 1:,} cases or fewer"
        warnings.append(
            f"{n_short:,} of {layout.counts @ counted:,.0f} people have {few}, which would leave "
            "nothing to predict from. Their cases stayed in every fit and are left out of the "
            "scores."
        )

    people, cases = _hashes(data, seed)
    eligible = np.flatnonzero(is_split[layout.person_of_case])
    fold_of = np.full(layout.n_cases, NEVER_HELD_OUT)
    if hold_out == "cases":
        if folds > len(eligible):
            raise SpecificationError(
                f"{folds:,} folds need as many cases to hold out, but the data has "
                f"{len(eligible):,}. Pass a smaller folds=."
            )
        # Dealing on from one person to the next evens the folds both within people and overall.
        dealt = eligible[np.lexsort((cases[eligible], people[eligible]))]
        fold_of[dealt] = np.arange(len(dealt)) % folds
    else:
        in_order = np.lexsort((data.core.first_rows, layout.person_of_case))
        to_end = layout.person_starts[layout.person_of_case + 1] - np.arange(layout.n_cases)
        fold_of[np.intersect1d(in_order[to_end <= hold_out], eligible)] = 0
    warnings += _keep_rare(design, cases, fold_of, seed)
    if len(np.unique(layout.clusters[layout.person_of_case[fold_of != NEVER_HELD_OUT]])) < 2:
        cause = "Fewer than two clusters have a case to hold out, which is too few to score."
        remedy = "Hold out fewer cases, merge rare levels, or use finer clusters."
        raise DataError(" ".join([*warnings, cause, remedy]))
    return fold_of, warnings


def take_cases(data: ChoiceData, keep: Bools) -> ChoiceData:
    """The data with only these (n_cases,) cases. Whoever is left with none is dropped."""
    layout = data.core.layout
    counts = np.bincount(layout.person_of_case[keep], minlength=layout.n_people)
    people = np.flatnonzero(counts)
    core = data.core.take(people)
    keep = keep[counts[layout.person_of_case] > 0]
    kept, rows = core.layout.of_cases(keep)
    subset = replace(
        core,
        table=core.table.take(rows).reset_index(drop=True),
        origin=(core, rows),
        layout=kept,
        rows=np.arange(len(rows)),
        alternative_codes=core.alternative_codes[rows],
        first_rows=kept.case_starts[:-1],
    )
    return ChoiceData(subset)


def _require_panel(data: ChoiceData, most: int, least: int) -> None:
    if most == 1:
        cause = (
            "this data has no person column, so each case is its own person. Name the column of "
            "people with person="
            if data.core.roles.person is None
            else "everyone in this data has only one case. Check the person column"
        )
        raise DataError(
            f"A held-out case is predicted from the same person's other cases, but {cause}, or "
            'use hold_out="people".'
        )
    if most < least:
        raise DataError(
            f"Holding out each person's last {least - 1:,} cases leaves nothing to predict them "
            f"from, since nobody has more than {most:,}. Use a hold_out under {most:,}."
        )


def _hashes(data: ChoiceData, seed: int) -> tuple[Hashes, Hashes]:
    """(n_cases,) Seeded hashes of each case's person and of the case, from their labels alone."""
    key = np.random.SeedSequence([seed, 2]).generate_state(1, np.uint64)[0]
    labels = data.core.cases
    assert labels.nlevels == 2
    person, case = (labels.get_level_values(level).factorize() for level in (0, 1))
    people = scramble(hash_labels(person[1])[person[0]] ^ key)
    return people, scramble(people ^ hash_labels(case[1])[case[0]])


def _keep_rare(design: Design, cases: Hashes, fold_of: Ints, seed: int) -> list[str]:
    """Take out of ``fold_of`` the cases without which some coefficient has no estimate."""
    alone = replace(design, layout=_each_case_alone(design.layout, cases))
    estimability = Estimability.of(observed(alone))
    top_ups, is_needed = estimability.top_ups_of_folds(fold_of, int(fold_of.max()) + 1, seed)
    if not is_needed.any():
        return []
    n_planned = (fold_of != NEVER_HELD_OUT).sum()
    fold_of[is_needed] = NEVER_HELD_OUT
    return [
        f"{name_coefficients(top_ups)} could not be estimated without the cases held out, as when "
        "a rare level or alternative is absent from the rest, or never chosen there. So "
        f"{is_needed.sum():,} of those {n_planned:,} cases stayed in every fit and are left out of "
        "the scores. All the estimators are scored on the same cases. To score them all, merge "
        "rare levels."
    ]


def _each_case_alone(layout: Layout, cases: Hashes) -> Layout:
    return replace(
        layout,
        person_starts=np.arange(layout.n_cases + 1),
        weights=layout.weights[layout.person_of_case],
        clusters=cases,
        frequencies=None,
        copies_are_clusters=False,
    )
