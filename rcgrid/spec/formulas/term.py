"""What one coefficient multiplies, and how many of them a model may have."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

from rcgrid.errors import SpecificationError
from rcgrid.spec.formulas.factors import Factor

# The most coefficients that categories and alternatives may expand to. Time grows with the cube
# of their number, and no estimator resolves a distribution in so many dimensions.
MOST_RANDOM = 200
MOST_TERMS = 2000


@dataclass(frozen=True)
class Term:
    """A product of factors, on one alternative or on all.

    Attributes
    ----------
    name
        The coefficient's.
    column
        The column, expression or product that the model lists; None for a constant.
    level
        The level, if the term is one factor and that is a category.
    parts
        The factors, unless there is only ``column`` itself or its dummy. Read ``factors``.
    """

    name: str
    column: str | None = None
    level: Hashable | None = None
    alternative: Hashable | None = None
    parts: tuple[Factor, ...] = ()

    @classmethod
    def of(cls, factor: Factor) -> "Term":
        parts = (factor,) if factor.is_expression else ()
        return cls(factor.label, factor.source, factor.level, None, parts)

    @property
    def factors(self) -> tuple[Factor, ...]:
        if self.parts or self.column is None:
            return self.parts
        return (Factor(self.column, level=self.level),)

    @property
    def columns(self) -> list[str]:
        """The columns that it reads, as the model spells them."""
        return list(dict.fromkeys(name for factor in self.factors for name in factor.columns))

    def on(self, alternative: Hashable) -> "Term":
        return replace(self, name=f"{self.name}[{alternative}]", alternative=alternative)


def too_many(name: str, count: int, most: int, kind: str) -> SpecificationError:
    remedy = "If it is an identifier, leave it out; otherwise merge its rare levels"
    if name == "constants":
        remedy = "Leave constants out, and describe the alternatives by their attributes"
    elif kind:
        remedy += ", or make it fixed and list in random only the few coefficients that matter"
    return SpecificationError(
        f"{name!r} expands to {count:,} {kind}coefficients, one for each level or alternative, "
        f"and a fit with more than {most:,} {kind}coefficients in all would not finish. {remedy}."
    )
