"""What a unit more of an attribute, or a level in place of its reference, adds to utility."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from rcgrid.data.labels import fold, locate
from rcgrid.errors import SpecificationError, first_few, phrase, suggest, warn
from rcgrid.numerics.arrays import Floats
from rcgrid.postestimation.levels import REFERENCE, in_place
from rcgrid.spec.contrasts import Contrasts
from rcgrid.spec.formulas.term import Factor
from rcgrid.spec.parameter_index import SCALE
from rcgrid.spec.utility import ALTERNATIVE, Utility

type At = Mapping[str, Any]

_ALTERNATIVE = "alternative"


@dataclass(frozen=True, eq=False)
class Margins:
    """Marginal utilities at the place that a user's ``at`` describes.

    Attributes
    ----------
    values
        Of the columns, by folded name.
    alternative
        The one on which attributes are valued, as the fit labels it; or None.
    """

    utility: Utility
    values: Mapping[str, Any]
    alternative: Hashable | None

    @classmethod
    def at(cls, utility: Utility, at: At | None) -> "Margins":
        at, terms = {} if at is None else at, utility.terms
        if not isinstance(at, Mapping | pd.Series) or not all(
            pd.api.types.is_scalar(value) for _, value in at.items()
        ):
            raise SpecificationError(
                f'at gives one value for each column, as in at={{"income": 50}}, not {at!r}.'
            )
        values = {fold(name): value for name, value in at.items()}
        utility.require_in_utility(values, "An answer in money")
        for name, _ in at.items():
            if fold(name) not in (_ALTERNATIVE, *map(fold, terms.columns)):
                raise SpecificationError(
                    f"at names {name!r}, which no term reads. {suggest(name, terms.columns)}"
                )
        terms.warn_of_far_values(at)
        label = values.get(_ALTERNATIVE)
        if label is not None and terms.alternatives:
            if (place := locate([label], terms.alternatives)[0]) < 0:
                raise SpecificationError(
                    f"at names the alternative {label!r}, which the fit does not know. "
                    f"{suggest(label, terms.alternatives)}"
                )
            label = terms.alternatives[place]
        return cls(utility, values, label)

    @property
    def traits(self) -> Floats:
        """(n_traits,) The centred traits of people at this place; NaN for those not given."""
        return self.utility.terms.traits_at(self.utility.offers(self._table(self.values)))

    def price_named(self, price: str | None) -> str:
        """The price that was named, or else that of willingness-to-pay space."""
        own = self.utility.terms.model.wtp_space
        if price is not None and (own is None or price != SCALE):
            return price
        if own is None:
            raise SpecificationError(
                'Name the coefficient that turns utility into money, as in price="cost". Only a '
                "model with wtp_space knows its price."
            )
        return own

    def of(self, name: str, change: float = 1.0, *, is_price: bool = False) -> Contrasts:
        """The utility of a change in an attribute. Any other coefficient's name means it alone.

        On a curve, a change of one unit is valued at the slope, and any other exactly.
        """
        utility, attribute = self.utility, self.utility.attribute(name)
        if attribute is None:
            found = utility.coefficient(name)
            utility.require_in_utility(
                utility.inputs(utility.names[found.columns[0]]), "An answer in money"
            )
            return found * change
        utility.require_in_utility([attribute.source], "An answer in money")
        part = utility.through([attribute.source], self.alternative)
        if (lacking := self._lacking(part, attribute)) in ([], [_ALTERNATIVE]):
            if (each := self._change(part, attribute, change)) is None:
                raise SpecificationError(
                    f"{name!r} enters the model only in steps, as through a comparison, or not on "
                    "this alternative, so a unit of it has no worth. Name a coefficient."
                )
            # The alternative matters only if those that have the attribute differ.
            distinct = np.unique(each.matrix[each.matrix.any(axis=1)], axis=0)
            if len(distinct) < 2:
                return each[np.abs(each.matrix).sum(axis=1).argmax()]
        cause = (
            f"{name!r} enters {part.description}, so what it is worth depends on "
            f"{first_few(lacking)}."
        )
        entries = ", ".join(f"{each!r}: ..." for each in lacking)
        if utility.position(name) is None or is_price or self.values:
            other = utility.about_several(name)
            keys = ", ".join(f"{each!r} = ..." for each in lacking)
            where = phrase("value_at", entries=entries, keys=keys)
            raise SpecificationError(
                f"{cause} Say where to value it" + where + f". {other}".strip()
            )
        warn(f"{cause} This is its own coefficient alone. To add the rest, pass at={{{entries}}}.")
        return (utility.coefficient(name) + self._in_offset(name)[0]) * change

    def for_sale(self, price: str, money: Contrasts) -> dict[str, Contrasts]:
        """By label, the utility of a unit more of all that is not the price, whose is ``money``.

        An attribute that ``at`` places stands for all the terms that it enters. Otherwise each
        coefficient has a row, as in a regression table, which takes in its part of the offset.
        """
        utility = self.utility
        found: dict[str, Contrasts] = {}
        held = [x for x in utility.offset.columns if utility.position(x) is None]
        for place, name in enumerate([*utility.names, *held]):
            inputs = [name] if name in held else utility.inputs(name)
            if fold(price) in map(fold, inputs) or (name not in held and money.matrix[0, place]):
                continue
            utility.require_in_utility(inputs, "An answer in money")
            if placed := {
                x: each for x in (name, *inputs) if (each := self._placed(x)) is not None
            }:
                found |= placed
                continue
            added, lacking = self._in_offset(name)
            if name not in held:
                found[name] = utility.coefficient(name) + added
                if lacking:
                    warn(
                        f"{name!r} also enters the offset, which its row leaves out. To add that, "
                        f"give {first_few(map(repr, lacking))} a value in at={{...}}."
                    )
            elif added.matrix.any():
                found[name] = added
        return {
            name + REFERENCE * bool(category): found.get(name, utility.zeros(1))
            for name, category in in_place(utility.terms, found).items()
        }

    def _placed(self, name: str) -> Contrasts | None:
        """A unit more of an attribute, if ``at`` was given and says enough."""
        if not self.values or (attribute := self.utility.attribute(name)) is None:
            return None
        part = self.utility.through([attribute.source], self.alternative)
        return None if self._lacking(part, attribute) else self._change(part, attribute, 1.0)

    def _in_offset(self, name: str) -> tuple[Contrasts, list[str]]:
        """What a unit more of an attribute adds to the offset, or what ``at`` lacks to tell."""
        none = self.utility.zeros(1)
        if (attribute := self.utility.attribute(name)) is None:
            return none, []
        part = self.utility.offset.through([attribute.source])
        if not part.parts or self._lacking(part, attribute):
            return none, self._lacking(part, attribute)
        return self._change(part, attribute, 1.0) or none, []

    def _lacking(self, part: Utility, attribute: Factor) -> list[str]:
        """What ``at`` must still give."""
        is_curved = attribute.level is None and part.is_curved(attribute.source)
        needed = [x for x in part.columns if is_curved or fold(x) != fold(attribute.source)]
        needed += [_ALTERNATIVE] * bool(part.alternatives)
        return [name for name in needed if fold(name) not in self.values]

    def _change(self, part: Utility, attribute: Factor, change: float) -> Contrasts | None:
        """On the alternative that was given, or else on each that may differ; None for steps."""
        terms, column = part.terms, fold(attribute.source)
        labels = [ALTERNATIVE if self.alternative is None else self.alternative]
        if self.alternative is None and part.alternatives:
            lacking = (terms.opt_out, *terms.absent_from(column))
            described = [x for x in terms.alternatives if x not in lacking]
            labels = list(dict.fromkeys([*described, *part.alternatives]))

        def offers(value: object) -> Any:
            return part.offers(self._table({**self.values, column: value}, labels))

        start = self.values.get(column, 1.0)
        if attribute.level is not None:
            reference = terms.reference_of(attribute.source)
            return (part.rows(offers(attribute.level)) - part.rows(offers(reference))) * change
        here = part.rows(offers(start))  # This also checks what was given.
        if abs(change) != 1 and column in self.values and isinstance(start, Real):
            return part.rows(offers(start + change)) - here
        slopes = part.slopes(offers(start), column, relative=False)
        return slopes and slopes * change

    @staticmethod
    def _table(values: Mapping[str, Any], labels: list[Hashable] | None = None) -> pd.DataFrame:
        return pd.DataFrame(
            {ALTERNATIVE: pd.Series(labels or [ALTERNATIVE], dtype=object), **values}
        )
