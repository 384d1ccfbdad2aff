"""The likelihood of choices under a mixture on a grid, as a PyMC distribution."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pymc.distributions.distribution import Discrete, SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.gradient import disconnected_grad
from pytensor.tensor.random.utils import normalize_size_param

from rcgrid.data.choice_data import ChoiceData
from rcgrid.errors import SpecificationError
from rcgrid.numerics.arrays import Ints
from rcgrid.numerics.layout import Layout, padded
from rcgrid.numerics.shares import Groups
from rcgrid.numerics.stages import Stages
from rcgrid.spec.terms import require_choice_data, require_sizes


class GridMixtureRV(SymbolicRandomVariable):  # type: ignore[misc]
    """Parameters: log weights, log-probabilities, each person's cases, and sampling weights."""

    name = "grid_mixture"
    extended_signature = "[rng],[size],(r),(c,j,r),(t),()->[rng],(t)"
    _print_name = ("GridMixture", "\\operatorname{GridMixture}")

    @classmethod
    def rv_op(cls, *params: Any, size: Any = None, rng: Any = None) -> Any:
        """The graph that draws choices. :meta private:"""
        log_weights, log_probabilities, cases, sampling = (pt.as_tensor(p).type() for p in params)
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        inner = [log_weights, log_probabilities, cases, sampling]
        inner_size = size if rv_size_is_none(size) else size.type()
        batch = inner_size
        if rv_size_is_none(size):
            batch = implicit_size_from_params(*inner, ndims_params=cls.ndims_params)
        # A person draws one point, and makes all of their choices at it.
        next_rng, point = pt.random.categorical(
            pt.special.softmax(log_weights, axis=-1), size=batch, rng=rng, return_next_rng=True
        )
        logs = log_probabilities.transpose(0, 2, 1)[pt.maximum(cases, 0), point[..., None]]
        last_rng, chosen = pt.random.categorical(
            pt.special.softmax(logs, axis=-1), rng=next_rng, return_next_rng=True
        )
        op = cls(
            inputs=[rng, inner_size, *inner],
            outputs=[last_rng, pt.where(cases >= 0, chosen, -1)],
        )
        return op(rng, size, *params)


class GridMixture(Discrete):  # type: ignore[misc]
    """People's choices, when each person's tastes are one point of a grid.

    The value has a row for each person and a column for each of their cases. It holds the
    position of the chosen alternative in ``log_probabilities``, and -1 where a person has fewer
    cases than others. The log-probability has one term per person, times their sampling weight
    over the design effect.

    Parameters
    ----------
    name
        The variable's name. It is observed if ``data`` has choices; pass ``observed=None`` to
        draw new ones.
    log_weights
        (n_points,) for the population, or (n_people, n_points) for weights that differ by person,
        in the order of `coordinates`. They are normalised here.
    log_probabilities
        (n_cases, n_alternatives, n_points) From `kernel_log_probabilities`.
    data
        The cases, and who faced them.
    design_effect
        What the sampling weights, whose mean is 1, are divided by. By default it is Kish's, so that
        they add up to the effective number of people.
    **kwargs
        As for any PyMC distribution, such as ``observed`` and ``dims``.

    Examples
    --------
    >>> import pymc as pm
    >>> model, data = rc.Model(random=["time"]), rc.datasets.mode_canada()
    >>> logs = rc.bayes.kernel_log_probabilities(model, data, [[-0.02], [0.0]])
    >>> with pm.Model() as built:
    ...     choice = rc.bayes.GridMixture("choice", pm.Normal("logs", shape=2), logs, data)
    >>> built.observed_RVs
    [choice]
    """

    rv_type = GridMixtureRV
    rv_op = GridMixtureRV.rv_op

    def __new__(
        cls,
        name: str,
        log_weights: Any,
        log_probabilities: Any,
        data: ChoiceData,
        *,
        design_effect: float | None = None,
        **kwargs: Any,
    ) -> Any:
        require_choice_data(data)
        if data.has_choices:
            kwargs.setdefault("observed", Respondents.of(data).positions)
        return super().__new__(
            cls, name, log_weights, log_probabilities, data, design_effect=design_effect, **kwargs
        )

    @classmethod
    def dist(
        cls,
        log_weights: Any,
        log_probabilities: Any,
        data: ChoiceData,
        *,
        design_effect: float | None = None,
        **kwargs: Any,
    ) -> Any:
        """The distribution, outside any model.

        Parameters
        ----------
        log_weights
            (n_points,) or (n_people, n_points), as for the class.
        log_probabilities
            (n_cases, n_alternatives, n_points) From `kernel_log_probabilities`.
        data
            The cases, and who faced them.
        design_effect
            As for the class.
        **kwargs
            As for any PyMC distribution.

        Returns
        -------
        TensorVariable
            (n_people, most cases of one person) A random variable for ``pm.draw`` and ``pm.logp``.

        Examples
        --------
        >>> model, data = rc.Model(random=["time"]), rc.datasets.mode_canada()
        >>> logs = rc.bayes.kernel_log_probabilities(model, data, [[-0.02], [0.0]])
        >>> rc.bayes.GridMixture.dist([0.0, 0.0], logs, data).ndim
        2
        """
        respondents = Respondents.of(data)
        offers, layout = respondents.offers, respondents.people
        log_weights, log_probabilities = pt.as_tensor(log_weights), pt.as_tensor(log_probabilities)
        expected = (offers.n_cases, n_positions(offers), None)
        if not _may_have_shape(log_probabilities, expected):
            raise SpecificationError(
                f"log_probabilities has shape {log_probabilities.type.shape}, but these data need "
                f"({expected[0]}, {expected[1]}, n_points). Build it with kernel_log_probabilities "
                "from the same data."
            )
        n_points = log_probabilities.type.shape[-1]
        shapes = [(n_points,), (layout.n_people, n_points)]
        if not any(_may_have_shape(log_weights, shape) for shape in shapes):
            raise SpecificationError(
                f"log_weights has shape {log_weights.type.shape}. Give one weight for each point, "
                f"{shapes[0]}, or one for each person and point, {shapes[1]}."
            )
        effect = layout.design_effect if design_effect is None else design_effect
        if not (isinstance(effect, Real) and 0 < effect < np.inf):
            raise SpecificationError(f"design_effect must be a positive number, not {effect!r}.")
        params = [log_weights, log_probabilities, respondents.cases, layout.weights / effect]
        return super().dist([pt.as_tensor(param) for param in params], **kwargs)

    def support_point(  # type: ignore[no-untyped-def]
        rv, size, log_weights, log_probabilities, cases, sampling
    ):
        """Where PyMC starts a chain. :meta private:"""
        return pt.zeros_like(rv) + pt.minimum(cases, 0)

    def logp(value, log_weights, log_probabilities, cases, sampling):  # type: ignore[no-untyped-def]
        """What ``pm.logp`` gives. :meta private:"""
        logs = person_log_likelihoods(value, log_probabilities, cases)
        # Scaled likelihoods, which fold into one constant matrix when the kernel is constant.
        best = disconnected_grad(logs.max(axis=-1))
        best = pt.where(pt.isinf(best), 0.0, best)
        scaled, weights = pt.exp(logs - best[..., None]), pt.special.softmax(log_weights, axis=-1)
        if all(weights.type.broadcastable[:-1]):
            mixed = scaled @ weights.reshape((-1,))
        else:
            mixed = (scaled * weights).sum(axis=-1)
        possible = ((value >= 0) & (value < log_probabilities.shape[-2])) | (cases < 0)
        logp = pt.where(sampling > 0, sampling * (pt.log(mixed) + best), 0.0)
        return pt.where(possible.all(axis=-1), logp, -np.inf)


def person_log_likelihoods(value: Any, log_probabilities: Any, cases: Any) -> Any:
    """(n_people, n_points) The log-likelihood of each person's choices at each point."""
    value = pt.clip(value, 0, log_probabilities.shape[-2] - 1).astype("int64")
    if cases.type.shape[-1] == 1:
        return log_probabilities[cases[..., 0], value[..., 0]]
    if value.ndim > 2:
        picked = log_probabilities[cases, value]
        return pt.where(cases[..., None] >= 0, picked, 0.0).sum(axis=-2)
    # Only real cases are gathered, so that one long record does not cost everyone its length.
    person, turn = pt.nonzero(cases >= 0)
    picked = log_probabilities[cases[person, turn], value[person, turn]]
    return pt.zeros((cases.shape[0], log_probabilities.shape[-1]))[person].inc(picked)


def n_positions(layout: Layout) -> int:
    """The size of the largest choice set. An outside good takes the last position."""
    return int(np.diff(layout.case_starts).max()) + layout.outside_good


@dataclass(frozen=True, eq=False)
class Respondents:
    """Who chose what. For shares, those in a market who chose alike are one person.

    Attributes
    ----------
    offers, people
        The cases that ``kernel_log_probabilities`` has, and the people with their choices.
    owners
        (n_people,) The position of each among the data's own people, or markets.
    """

    offers: Layout
    people: Layout
    owners: Ints

    @classmethod
    def of(cls, data: ChoiceData) -> "Respondents":
        require_choice_data(data)
        require_sizes(data, "A PyMC model")
        layout = data.core.layout
        if layout.shares is not None:
            groups = Groups.of(layout)
            return cls(layout, groups.layout, groups.market)
        layout = layout if layout.places is None else Stages.of(layout).layout
        return cls(layout, layout, np.arange(layout.n_people))

    @property
    def cases(self) -> Ints:
        """(n_people, longest record) The numbers of each person's cases in ``offers``, then -1."""
        return padded(self.offers.person_starts)[self.owners]

    @property
    def positions(self) -> Ints:
        """(n_people, longest record) The position of each choice, then -1."""
        cases, chosen = padded(self.people.person_starts), self.people.chosen
        positions = np.where(chosen >= 0, chosen, n_positions(self.offers) - 1)
        return np.where(cases >= 0, positions[cases], -1)


def people_of(data: ChoiceData) -> pd.Index:
    """The labels of the ``Respondents``. For shares they are as in ``"Leeds: tea"``."""
    if data.core.layout.shares is None:
        return data.core.people
    groups, labels = Groups.of(data.core.layout), np.array([*map(str, data.alternatives), "none"])
    codes = data.core.alternative_codes.take(groups.options, mode="clip")
    chosen = labels[np.where(groups.layout.chosen < 0, -1, codes)]
    return data.core.people.astype(str)[groups.market] + ": " + pd.Index(chosen)


def _may_have_shape(tensor: Any, shape: tuple[int | None, ...]) -> bool:
    known = tensor.type.shape
    return len(known) == len(shape) and all(
        a is None or b is None or a == b for a, b in zip(known, shape, strict=True)
    )
