"""Every way from a table's rows to utility, and the two questions that answers ask of it.

``rows`` gives the utility of some rows, and ``slopes`` its slope in a column. An answer builds rows
and asks. It never looks at a term, so it depends on the model and not on how that is spelt.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData
from rcgrid.data.labels import fold, locate
from rcgrid.errors import SpecificationError, first_few, suggest
from rcgrid.numerics.arrays import Bools
from rcgrid.numerics.memory import require_memory
from rcgrid.spec.contrasts import Contrasts
from rcgrid.spec.design import Design
from rcgrid.spec.formulas.columns import in_term
from rcgrid.spec.formulas.term import Factor, Term
from rcgrid.spec.new_data import check_new_data, kernel_codes
from rcgrid.spec.terms import Terms

# The column of a table for ``Utility.offers`` that says which alternative a row is.
ALTERNATIVE = "[alternative]"
BY_SCENARIO = "Compare fit.market_shares on the data and on data.assign(...) with it changed."


@dataclass(frozen=True, eq=False)
class Utility:
    """A model's utility, or the part of it that some columns reach.

    Attributes
    ----------
    parts
        Each term with its column in ``Contrasts``. The offset has one for each thing that it adds.
    """

    terms: Terms
    parts: tuple[tuple[int, Term], ...]

    @classmethod
    def of(cls, terms: Terms) -> "Utility":
        listed, added = (*terms.random, *terms.fixed), terms.offset.addends if terms.offset else ()
        return cls(terms, (*enumerate(listed), *((len(listed), each) for each in added)))

    def through(self, columns: Iterable[str], alternative: Hashable | None = None) -> "Utility":
        """The part that changes with these columns, on one alternative or on any.

        An expression that gives levels may stand for a column, and is then read as one.
        """
        wanted, parts = set(map(fold, columns)), []
        for place, term in self.parts:
            factors = tuple(
                replace(f, is_expression=False) if fold(f.source) in wanted else f
                for f in term.factors
            )
            term = replace(term, parts=factors)
            applies = alternative is None or term.alternative in (None, alternative)
            if applies and wanted & set(map(fold, term.columns)):
                parts.append((place, term))
        return replace(self, parts=tuple(parts))

    def split(self, columns: Iterable[str]) -> tuple["Utility", "Utility"]:
        """The part that reads nothing but these columns, and the rest."""
        given = set(map(fold, columns))
        within = tuple(x for x in self.parts if set(map(fold, x[1].columns)) <= given)
        rest = tuple(x for x in self.parts if x not in within)
        return replace(self, parts=within), replace(self, parts=rest)

    @property
    def offset(self) -> "Utility":
        """The part that has no coefficient."""
        return replace(self, parts=tuple(x for x in self.parts if x[0] == len(self.names)))

    @cached_property
    def names(self) -> list[str]:
        """Those of the coefficients that multiply a term."""
        return [term.name for term in (*self.terms.random, *self.terms.fixed)]

    @cached_property
    def columns(self) -> list[str]:
        """Those that it reads, as the model spells them."""
        return list(dict.fromkeys(name for _, term in self.parts for name in term.columns))

    @property
    def alternatives(self) -> list[Hashable]:
        """Those that have a part of their own."""
        return list(
            dict.fromkeys(t.alternative for _, t in self.parts if t.alternative is not None)
        )

    @property
    def constants(self) -> list[Hashable]:
        """The alternatives that have one, the opt-out apart."""
        labels = [term.alternative for _, term in self.parts if not term.factors]
        return [label for label in labels if label != self.terms.opt_out]

    @property
    def description(self) -> str:
        """Its parts, for a message."""
        named = (t.column if t.alternative is None else t.name for _, t in self.parts)
        return first_few(dict.fromkeys(map(repr, named)))

    def is_curved(self, column: str) -> bool:
        """Whether its slope in a column changes with that column."""

        def is_it(name: str) -> bool:
            return fold(name) == fold(column)

        return any(sum(f.degree(is_it) for f in term.factors) > 1 for _, term in self.parts)

    def offers(self, table: pd.DataFrame) -> ChoiceData:
        """Rows to ask about, each a case by itself. The table may say their ``ALTERNATIVE``."""
        levels = set(map(fold, self.terms.levels))
        table = table.astype({name: "category" for name in table if fold(name) in levels})
        labels = table.get(ALTERNATIVE, ALTERNATIVE)
        table = table.assign(**{"[case]": np.arange(len(table)), ALTERNATIVE: labels})
        return ChoiceData.from_long(
            table, case="[case]", alternative=ALTERNATIVE, outside_good=True
        )

    def rows(self, data: ChoiceData, *, strict: bool = True) -> Contrasts:
        """The utility of each row, in internal order. Unless ``strict``, an unknown one is NaN."""
        columns, found = self.terms.reader(data), self.zeros(data.core.layout.n_rows)
        for place, term in self.parts:
            with in_term(term.column, term.factors):
                found.matrix[:, place] += columns.term(term, strict=strict)
        return found

    def slopes(self, data: ChoiceData, column: str, *, relative: bool) -> Contrasts | None:
        """The slope of each row's utility in its own value of a column; None if it has only steps.

        If ``relative`` it is in the column's logarithm. People's tastes are held still.
        """
        columns, found = self.terms.reader(data), self.zeros(data.core.layout.n_rows)
        has_slope = False
        for place, term in self.through([column]).parts:
            if data.core.opt_out_code >= 0 and term.alternative == self.terms.opt_out:
                raise SpecificationError(
                    f"{column!r} belongs to the whole case in {term.name!r}, and cannot change on "
                    f"one alternative alone. {BY_SCENARIO}"
                )
            with in_term(term.column, term.factors):
                if (slopes := columns.slopes(term, column, relative=relative)) is not None:
                    found.matrix[:, place] += slopes
                    has_slope = True
        return found if has_slope else None

    def slopes_by_shift(
        self, data: ChoiceData, column: str, is_logged: Bools, *, relative: bool
    ) -> dict[tuple[int, int], Contrasts]:
        """What ``slopes`` gains for each unit of each (coefficient, trait) shift.

        A shift adds to a coefficient, or if that ``is_logged`` multiplies it.
        """
        terms, columns, found = self.terms, self.terms.reader(data), {}
        rises = {
            t: columns.slopes(trait, column, relative=relative)
            for t, trait in enumerate(terms.traits.terms)
            if fold(column) in map(fold, trait.columns)
        }
        if not rises:
            return {}
        rows = self.rows(data)
        is_added = any(
            k == rows.scale and t in rises and not is_logged[k] for k, t in terms.traits.shifts
        )
        if is_added or not terms.traits.shifts or any(each is None for each in rises.values()):
            raise SpecificationError(
                f"{column!r} is a trait of people, whose effect on their tastes has no slope in "
                f"one alternative's utility. {BY_SCENARIO}"
            )
        for k, t in terms.traits.shifts:
            if (rise := rises.get(t)) is None:
                continue
            # The opt-out's row has no columns, but its person has the trait.
            rise = np.nan_to_num(columns.range_in_case(rise)[0])[data.core.layout.case_of_row]
            found[k, t] = moved = self.zeros(len(rows))
            if k == rows.scale:
                moved.matrix[:, :-1] = rise[:, None] * rows.matrix[:, :-1]
            elif is_logged[k]:
                moved.matrix[:, k] = rise * rows.matrix[:, k]
            else:  # One unit of the model is an offset of 1, or in money a price of -1.
                place, sign = (-1, 1.0) if rows.scale is None else (rows.scale, -1.0)
                moved.matrix[:, place] = sign * rise * rows.matrix[:, k]
        return found

    def of_alternatives(self, data: ChoiceData, labels: Sequence[Hashable]) -> Contrasts:
        """The utility of each, with every attribute that it has at its mean where that exists."""
        columns, found = self.terms.reader(data), self.zeros(len(labels))
        weights = data.core.layout.row_weights * ~data.core.opt_out_rows
        for place, term in self.parts:
            absent = [x for name in term.columns for x in self.terms.absent_from(name)]
            has = locate(labels, absent) < 0
            if term.alternative is not None:
                has &= locate(labels, [term.alternative]) == 0
            values = columns.term(replace(term, alternative=None), strict=False)
            own = weights * np.isfinite(values) * ~columns.rows_of(absent)
            found.matrix[has, place] += np.nan_to_num(values) @ own / (own.sum() or 1.0)
        return found

    def zeros(self, n_rows: int) -> Contrasts:
        return Contrasts(np.zeros((n_rows, len(self.names) + 1)), self.terms.special.scale)

    def design(self, data: ChoiceData) -> Design:
        """The rows as estimators and kernels take them. They need not be those that were fitted."""
        terms, data = self.terms, self.terms.with_opt_out(data)
        layout, n_terms = data.core.layout, len(terms.random) + len(terms.fixed_names)
        require_memory(
            3 * layout.n_rows * n_terms,
            f"{n_terms:,} coefficients on {layout.n_rows:,} rows",
            "Use fewer constants, by-alternative columns or categories.",
        )
        check_new_data(terms, data)
        x_random, x_fixed, offset = np.hsplit(self.rows(data).matrix, [len(terms.random), -1])
        fixed = [x_fixed, np.zeros((layout.n_rows, len(terms.parameters)))]
        traits = terms.traits_of(data) if terms.traits.terms else np.zeros((0, 0))
        fixed += [
            x_random[:, [k]] * traits[layout.person_of_row][:, [t]] for k, t in terms.traits.shifts
        ]
        codes, labels, position_of_code = kernel_codes(terms, data)
        return Design(
            x_random=np.array(x_random, order="C"),
            x_fixed=np.ascontiguousarray(np.hstack(fixed)),
            traits=traits,
            offset=None if terms.offset is None else offset[:, 0].copy(),
            random=terms.random_names,
            fixed=terms.fixed_names,
            layout=layout,
            alternatives=codes,
            labels=labels,
            special=terms.special,
            rows=data.core.rows,
            columns={name: np.asarray(data.core.column(name)) for name in terms.kernel_columns},
            _position_of_code=position_of_code,
        )

    def require_in_utility(self, columns: Iterable[str], answer: str) -> None:
        """Refuse an answer about any of these columns that the kernel reads for itself."""
        kernel, own = self.terms.kernel, self.terms.kernel_columns
        asked = set(map(fold, columns))
        if read := [repr(x) for x in own if fold(x) in asked or not kernel.linear_utility]:
            raise SpecificationError(
                f"{answer} cannot allow for what the kernel does with {first_few(read)}, which it "
                f"reads by itself. Put the column in a term instead. Or: {BY_SCENARIO}"
            )

    def position(self, name: object) -> int | None:
        """That of a coefficient. In money the scale also goes by the name of the price."""
        if not isinstance(name, str):
            return None
        if (place := int(locate([name], self.names)[0])) >= 0:
            return place
        is_price = locate([name], [self.terms.model.wtp_space])[0] == 0
        return self.terms.special.scale if is_price else None

    def attribute(self, name: str) -> Factor | None:
        """The column of numbers or the level that a name means; None for any other coefficient."""
        if (place := self.position(name)) is not None:
            term = self.parts[place][1]
            if len(term.factors) != 1 or term.alternative is not None:
                return None
            (factor,) = term.factors
            return None if factor.is_expression and factor.level is None else factor
        numbers = [x for x in self.columns if fold(x) not in map(fold, self.terms.levels)]
        return next((Factor(x) for x in numbers if fold(x) == fold(name)), None)

    def inputs(self, name: str) -> list[str]:
        """The columns and the levels that a coefficient multiplies."""
        term = self.parts[self.names.index(name)][1]
        return [*term.columns, *(f.label for f in term.factors if f.level is not None)]

    def about_several(self, name: str) -> str:
        """The remedy for naming a column that has several coefficients; otherwise empty."""
        listed = self.parts[: len(self.names)]
        several = [repr(term.name) for _, term in listed if name and term.column == name]
        if not several or self.position(name) is not None:
            return ""
        return (
            f"Column {name!r} has coefficients by alternative or by category. Name one of them: "
            f"{first_few(several, 12)}."
        )

    def coefficient(self, name: str) -> Contrasts:
        """One coefficient as dummy coding would give it, so measured from the reference levels."""
        listed, found = self.parts[: len(self.names)], self.zeros(1)
        if (own := self.position(name)) is None:
            raise SpecificationError(
                self.about_several(name)
                or f"{name!r} is not a coefficient of the model. "
                f"{suggest(name, self.terms.named(self.names))}"
            )
        found.matrix[0, :-1] = [term.weight_on(listed[own][1]) for _, term in listed]
        return found
