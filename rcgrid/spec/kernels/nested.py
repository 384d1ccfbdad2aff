"""The nested logit kernel."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property, lru_cache
from typing import ClassVar

import numpy as np

from rcgrid.data.labels import composed, locate, text_of
from rcgrid.errors import SpecificationError, first_few, suggest
from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.spec.design import Design
from rcgrid.spec.kernels.base import Kernel, drop_short_cuts
from rcgrid.spec.kernels.evaluator import Evaluator
from rcgrid.spec.kernels.scaled import Scaled

_EXAMPLE = 'as in rc.NestedLogit({"public": ["train", "bus"]})'


@dataclass(frozen=True)
class NestedLogit(Kernel):
    """A logit in which the alternatives of a nest are closer substitutes than the others.

    Each nest has a parameter, ``"dissimilarity[name]"``, which is estimated like a fixed
    coefficient. At 1 the model is the plain logit, and nearer 0 the nest's alternatives are more
    alike. It is mlogit's ``iv`` and Stata's ``tau``, and 1 over Biogeme's ``mu``. A fit warns of
    one outside (0, 1].

    Parameters
    ----------
    nests
        The labels of each nest's alternatives, by the nest's name. An alternative that is in no
        nest stands alone, as an outside good does. A nest of one has no parameter.
    shared
        Whether all the nests have one parameter, ``"dissimilarity"``.

    Examples
    --------
    >>> kernel = rc.NestedLogit({"existing": ["train", "car"]})
    >>> model = rc.Model(fixed=["time", "cost"], constants=True, kernel=kernel)
    >>> fit = rc.MultinomialLogit().fit(model, rc.datasets.swissmetro())
    >>> round(float(fit.fixed["dissimilarity[existing]"]), 3)
    0.487
    """

    nests: Mapping[str, Sequence[Hashable]] = field(hash=False)
    _: KW_ONLY
    shared: bool = False

    linear_utility: ClassVar[bool] = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "nests", _read_nests(self.nests))
        if not isinstance(self.shared, bool | np.bool_):
            raise SpecificationError(f"shared must be True or False, not {self.shared!r}.")

    def __init_subclass__(cls) -> None:
        drop_short_cuts(cls)

    @property
    def _groups(self) -> dict[str, Sequence[Hashable]]:
        """The nests that have a parameter."""
        return {name: members for name, members in self.nests.items() if len(members) > 1}

    def _parameter(self, nest: str) -> str:
        return "dissimilarity" if self.shared else f"dissimilarity[{nest}]"

    @cached_property
    def own_parameters(self) -> Mapping[str, float]:
        """The dissimilarities, which start from the plain logit's 1.

        Examples
        --------
        >>> rc.NestedLogit({"rail": [1, 2], "road": [3, 4]}, shared=True).own_parameters
        {'dissimilarity': 1.0}
        """
        return dict.fromkeys(map(self._parameter, self._groups), 1.0)

    def own_warnings(self, values: Mapping[str, float]) -> list[str]:
        """A warning for each dissimilarity outside (0, 1].

        Parameters
        ----------
        values
            The estimates, by name.

        Returns
        -------
        list
            The messages, each with a remedy.

        Examples
        --------
        >>> rc.NestedLogit({"rail": ["train", "metro"]}).own_warnings({"dissimilarity[rail]": 0.6})
        []
        """
        above = (
            "The alternatives of the nest are then no closer substitutes than any others, and the "
            "model may not agree with utility maximisation. If it is within two standard errors "
            "of 1, drop the nest; otherwise try other nests."
        )
        below = (
            "A better alternative is then chosen less often within its nest, so elasticities and "
            "surplus make no sense. Try other nests."
        )
        return [
            f"{name!r} is {value:.4g}, outside (0, 1]. {above if value > 1 else below}"
            for name, value in values.items()
            if not 0 < value <= 1
        ]

    def probabilities(self, design: Design, points: Floats, fixed: Floats) -> Floats:
        return Scaled(self, self._nesting).matrix(design, points, fixed)

    def log_sums(self, design: Design, points: Floats, fixed: Floats) -> Floats:
        return Scaled(self, self._nesting).log_sums(design, points, fixed)

    @property
    def evaluator(self) -> Evaluator:
        """:meta private:"""
        return Scaled(self, self._nesting)

    def _nesting(self, design: Design) -> tuple[Ints, Ints]:
        of_code = _nest_of_code(tuple(map(tuple, self._groups.values())), design.labels)
        places = [design.fixed.index(self._parameter(name)) for name in self._groups]
        # A new alternative that is treated as a fitted one repeats its label. Others stand alone.
        return of_code.take(design.alternatives, mode="clip"), np.array(places, dtype=np.int64)

    def check_labels(self, labels: Sequence[Hashable]) -> None:
        """:meta private:"""
        for name, members in self.nests.items():
            for member, code in zip(members, locate(members, labels), strict=True):
                if code < 0:
                    raise SpecificationError(
                        f"The nest {name!r} lists {member!r}, which is not an alternative. "
                        f"{suggest(member, labels)}"
                    )

    def check_identified(self, design: Design) -> None:
        """:meta private:"""
        layout, (nests, places) = design.layout, self._nesting(design)
        counts = np.zeros((layout.n_cases, len(places) + 1), dtype=np.int64)
        np.add.at(counts, (layout.case_of_row, nests), 1)
        counts = counts[layout.weights[layout.person_of_case] > 0]
        options, counts = counts.sum(axis=1) + layout.outside_good, counts[:, :-1]
        for name, place in zip(self._groups, places, strict=True):
            if counts[:, places == place].max() < 2:
                raise SpecificationError(
                    f"No case offers two alternatives of the nest {name!r} together, so nothing "
                    "shows how alike they are. Leave the nest out."
                )
        if (counts.max(axis=1) == options)[options > 1].all():
            raise SpecificationError(
                "In every case all the alternatives are in one nest, so its dissimilarity cannot "
                "be told from the size of the coefficients. Leave an alternative out of the nest."
            )


@lru_cache(maxsize=32)
def _nest_of_code(groups: tuple[tuple[Hashable, ...], ...], labels: tuple[Hashable, ...]) -> Ints:
    """(n_labels + 1,) Each label's nest or -1, and last -1."""
    nests = np.full(len(labels) + 1, -1)
    for nest, members in enumerate(groups):
        nests[:-1][locate(labels, members) >= 0] = nest
    return nests


def _read_nests(given: object) -> dict[str, tuple[Hashable, ...]]:
    if not isinstance(given, Mapping):
        raise SpecificationError(
            f"nests takes each nest's name and its alternatives, {_EXAMPLE}, not {given!r}."
        )
    nests: dict[str, tuple[Hashable, ...]] = {}
    for name, listed in given.items():
        is_list = isinstance(listed, Iterable) and not isinstance(listed, str | Mapping)
        members = tuple(listed) if is_list else (listed,)
        if not all(isinstance(member, Hashable) for member in members):
            raise SpecificationError(
                f"The nest {name!r} must be a list of alternatives, {_EXAMPLE}. Nests have one "
                "level, so a nest cannot hold another."
            )
        if not members or str(name) in nests:
            cause = "is named twice" if members else "is empty"
            raise SpecificationError(f"The nest {name!r} {cause}. List nests {_EXAMPLE}.")
        nests[str(name)] = members
    counts = Counter(composed(text_of(member)) for members in nests.values() for member in members)
    if repeated := [repr(label) for label, count in counts.items() if count > 1]:
        raise SpecificationError(
            f"{first_few(repeated)} is listed more than once in the nests. An alternative can be "
            "in one nest only."
        )
    if max(map(len, nests.values()), default=0) < 2:
        raise SpecificationError(
            f"No nest has two alternatives, which is the plain logit. List them together, "
            f"{_EXAMPLE}."
        )
    return nests
