"""Which columns enter utility, and which of their coefficients vary over people."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from rcgrid.data.labels import composed
from rcgrid.errors import SpecificationError, first_few
from rcgrid.numerics.arrays import Floats
from rcgrid.spec.kernels.base import Kernel
from rcgrid.spec.kernels.built_in import FunctionKernel
from rcgrid.spec.kernels.logit import Logit


@dataclass(frozen=True, kw_only=True)
class Model:
    """A random-coefficients choice model.

    Coefficients are named ``"time"``, ``"income[air]"`` and ``"constant[air]"``. A text or
    categorical column gives a dummy such as ``"brand[acme]"`` for each level but its reference.

    Wherever a column may be listed, so may a product, as in ``"time:income"``, or an expression,
    as in ``"log(cost)"`` and ``"cost / income"``.

    Parameters
    ----------
    random
        Columns, or single coefficients by name, whose coefficients vary over people.
    fixed
        Columns, or single coefficients by name, whose coefficients everyone shares.
    by_alternative
        Columns with a coefficient for each alternative. One that is constant within every case,
        such as income, has none for the base, unless there is an opt-out to measure it against.
        A level that an alternative never takes has none there.
    constants
        Whether each alternative but the base has a constant. An opt-out has one in any case,
        unless it is the base.
    base
        The alternative that the others are measured against. By default the outside good, or
        else the first of ``data.alternatives`` that is not the opt-out.
    traits
        Columns that describe people, such as ``["age", "female"]``, and shift the location of
        every random coefficient (of the log, for a lognormal); or for some coefficients only,
        ``{"time": ["age"]}``. Each shift is a fixed coefficient, ``"shift(time, age)"``. For
        ``LatentClass`` they set each person's chance of each class instead.
    reference
        For a column of categories, the level that the others are measured against, as in
        ``{"brand": "acme"}``. By default it is the first.
    coding
        ``"dummy"`` gives the reference level a utility of 0. With ``"effects"`` the levels'
        utilities add up to 0, so each coefficient is measured from the average level.
    offset
        A column or an expression, such as ``"log(size)"``, that enters utility with a coefficient
        of 1.
    wtp_space
        The price, for a model in willingness-to-pay space, whose utility is ``scale * (w'x -
        price)``. The other coefficients are then amounts of money, and the price's is replaced by
        ``"scale"``. That is random if the price is listed in ``random``, and otherwise fixed.
    kernel
        A ``Kernel`` such as ``NestedLogit``, or a function as ``FunctionKernel`` describes. By
        default the logit.

    Examples
    --------
    >>> model = rc.Model(fixed=["log(cost)", "time", "time:(income > 50)"])
    >>> rc.MultinomialLogit().fit(model, rc.datasets.mode_canada()).fixed.index.tolist()
    ['log(cost)', 'time', 'time:(income > 50)']
    """

    random: Sequence[str] = ()
    fixed: Sequence[str] = ()
    by_alternative: Sequence[str] = ()
    constants: bool = False
    base: Hashable | None = None
    traits: Sequence[str] | Mapping[str, Sequence[str]] = field(default=(), hash=False)
    reference: Mapping[str, Hashable] | None = field(default=None, hash=False)
    coding: Literal["dummy", "effects"] = "dummy"
    offset: str | None = None
    wtp_space: str | None = None
    kernel: Kernel | Callable[[Floats, Floats], Floats] = field(default_factory=Logit)

    def __post_init__(self) -> None:
        for role in ("random", "fixed", "by_alternative"):
            object.__setattr__(self, role, _names(role, getattr(self, role)))
        self._read_price()
        fixed = set(map(composed, self.fixed))
        both = [name for name in self.random if composed(name) in fixed]
        if both:
            raise SpecificationError(
                f"{first_few(map(repr, both))} is listed as both random and fixed. Keep it in "
                "one: a random coefficient already has a mean."
            )
        if self.constants not in (True, False):
            raise SpecificationError(
                f"constants must be True or False, not {self.constants!r}. For one constant "
                'alone, list it by name, as in fixed=["constant[air]"].'
            )
        if not (self.random or self.fixed or self.by_alternative or self.constants):
            raise SpecificationError(
                "The model has no coefficients. List columns in random, fixed or by_alternative."
            )
        if not isinstance(self.kernel, Kernel):
            if isinstance(self.kernel, type) or not callable(self.kernel):
                raise SpecificationError(
                    f"kernel={self.kernel!r} is not a kernel. Pass rc.Logit(), rc.BinaryProbit(), "
                    "rc.NestedLogit(nests), an instance of your own rc.Kernel, or a function."
                )
            object.__setattr__(self, "kernel", FunctionKernel(self.kernel))
        if not isinstance(self.offset, str | None):
            raise SpecificationError(
                f'offset takes one column or expression, as in offset="log(size)", not '
                f'{self.offset!r}. Add several up in one expression: offset="a + b".'
            )
        self._read_traits()
        self._read_coding()

    def _read_price(self) -> None:
        price = self.wtp_space
        if not isinstance(price, str | None):
            raise SpecificationError(
                f'wtp_space takes the name of the price, as in wtp_space="cost", not {price!r}.'
            )
        if price is not None and composed(price) not in map(composed, (*self.random, *self.fixed)):
            object.__setattr__(self, "fixed", (*self.fixed, price))

    def _read_traits(self) -> None:
        traits: Any = self.traits
        if isinstance(traits, Mapping):
            traits = {str(key): _names("traits", names) for key, names in traits.items()}
        else:
            traits = _names("traits", traits)
        object.__setattr__(self, "traits", traits)
        if traits and not self.random:
            raise SpecificationError(
                "traits shift the random coefficients, and the model has none. List one in random, "
                "or give a trait a coefficient for each alternative with by_alternative."
            )

    def _read_coding(self) -> None:
        if self.coding not in ("dummy", "effects"):
            raise SpecificationError(f'coding must be "dummy" or "effects", not {self.coding!r}.')
        given = {} if self.reference is None else self.reference
        if not (
            isinstance(given, Mapping) and all(isinstance(x, Hashable) for x in given.values())
        ):
            raise SpecificationError(
                'reference maps each column to one of its levels, as in reference={"brand": '
                f'"acme"}}, not {given!r}. For the alternative without a constant, use base=.'
            )
        object.__setattr__(self, "reference", {str(k): level for k, level in given.items()} or None)


def _names(role: str, given: object) -> tuple[str, ...]:
    if given is None:
        return ()
    if isinstance(given, str):
        return (given,)
    if isinstance(given, dict | set) or not isinstance(given, Iterable):
        raise SpecificationError(
            f'{role} takes a list of names, as in {role}=["time"], not {given!r}. The shape of a '
            "distribution belongs to the estimator: NormalMixedLogit(distributions=...)."
        )
    names = tuple(str(name) for name in given)
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise SpecificationError(
            f"{role} lists {first_few(map(repr, repeated))} more than once. List each name once."
        )
    return names
