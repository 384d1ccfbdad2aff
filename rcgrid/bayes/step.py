"""The mass-exchange step method for ``pm.sample``."""

import math
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state
from pytensor.graph.traversal import ancestors

from rcgrid.bayes.mixture import GridMixtureRV, person_log_likelihoods
from rcgrid.bayes.prior import PriorVariables
from rcgrid.errors import SpecificationError
from rcgrid.numerics.arrays import Floats
from rcgrid.samplers.exchange.blocks import summaries_of
from rcgrid.samplers.exchange.chain import Adaptation, ExchangeChain, JointChain, Start
from rcgrid.samplers.exchange.dirichlet import (
    LOG_CONCENTRATION_PRIOR,
    from_log_weights,
    to_log_weights,
)
from rcgrid.samplers.joint import JointPosterior
from rcgrid.samplers.surrogate import Likelihoods

type Point = dict[str, Floats]
# After each whole draw. Few, since each costs an evaluation of the user's whole model.
_SHORT_RUNS = 12


def _likelihoods(function: Any, point: Point) -> Likelihoods:
    with np.errstate(divide="ignore"):
        return Likelihoods.from_logs(*function(point))


@dataclass_state
class _StepState(StepMethodState):  # type: ignore[misc]
    tune: bool
    _tuning: Adaptation | None


class MassExchange(BlockedStep):  # type: ignore[misc]
    """Sample Dirichlet weights by trading mass between pairs of grid points.

    Blocks of trades run on a cheap surrogate of the likelihood. Each block is then accepted or
    undone on the exact likelihood, so the target is the exact posterior. Adaptation fits the
    surrogate, and sets the number of trades in a draw so that successive draws differ well.

    The step updates the weights, and their concentration if `dirichlet_log_weights` learns it.
    PyMC gives any other variables to other steps. The kernel may depend on them, and other terms
    of the model may depend on the weights.

    Parameters
    ----------
    log_weights
        What `dirichlet_log_weights` returned.
    points
        (n_points, n_coefficients) The grid. With it, tuning watches the marginal distributions
        and not single weights, which is the better guide.
    model
        By default the current one.
    rng
        A seed or generator, for use outside ``pm.sample``, which supplies its own.

    Examples
    --------
    >>> import pymc as pm
    >>> data, grid = rc.datasets.mode_canada(), rc.Grid.uniform({"time": (-0.06, 0)}, per_axis=5)
    >>> logs = rc.bayes.kernel_log_probabilities(rc.Model(random=["time"]), data, grid)
    >>> with pm.Model() as built:
    ...     log_weights = rc.bayes.dirichlet_log_weights("weight", len(grid))
    ...     choice = rc.bayes.GridMixture("choice", log_weights, logs, data)
    ...     step = rc.bayes.MassExchange(log_weights, points=grid)
    >>> len(step.vars)  # Now pm.sample(step=step, model=built) draws from the posterior.
    3
    """

    name = "mass_exchange"
    default_blocked = True
    default_tune_steps = 300
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "blocks_accepted": (np.float64, []),
        "n_exchanges": (np.int64, []),
    }
    _state_class = _StepState
    # Functions of one of PyMC's points. The concentration, unless the step itself learns it.
    _given_concentration: Any = None
    # Everyone's log-likelihoods and sampling weights, if the kernel depends on other variables.
    _changing_likelihoods: Any = None
    # The log-density of all else that depends on what the step changes, if there is any.
    _other_terms: Any = None

    def __init__(
        self, log_weights: Any, *, points: Any = None, model: Any = None, rng: Any = None
    ) -> None:
        model = pm.modelcontext(model)
        prior = PriorVariables.find(model, log_weights)
        self._take_variables(model, prior, points, rng)
        self._compile_terms(model, prior)

    def _compile_terms(self, model: Any, prior: PriorVariables) -> None:
        """Part what depends on the weights into observed `GridMixture`s on them, and the rest."""
        owned = set(prior.free_in(model))

        def parents(*variables: Any) -> set[Any]:
            return set(ancestors(variables, blockers=model.basic_RVs)) & set(model.basic_RVs)

        logs = [pt.zeros((0, prior.normal.type.shape[0]))]
        sampling, others = [pt.zeros(0)], []
        for variable in model.basic_RVs:
            if variable in owned or not parents(*variable.owner.inputs) & owned:
                continue
            if isinstance(variable.owner.op, GridMixtureRV) and variable in model.observed_RVs:
                log_weights, kernel, cases, weights = variable.owner.inputs[2:]
                if log_weights is prior.log_weights and not parents(kernel) & owned:
                    value = model.rvs_to_values[variable]
                    logs.append(person_log_likelihoods(value, kernel, cases))
                    sampling.append(weights)
                    continue
            others.append(variable)
        others += [term for term in model.potentials if parents(term) & owned]
        of_point = partial(model.compile_fn, inputs=model.value_vars, on_unused_input="ignore")

        def compile_function(outputs: list[Any]) -> Any:
            # What never changes is evaluated once, so compiling it would be time lost.
            mode = None if parents(*outputs) else "FAST_COMPILE"
            return of_point(model.replace_rvs_by_values(outputs), mode=mode)

        matrices = compile_function([pt.concatenate(logs), pt.concatenate(sampling)])
        if parents(*logs):
            self._changing_likelihoods = matrices
        if prior.concentration not in owned:
            self._given_concentration = compile_function([prior.concentration])
        if others:
            self._other_terms = of_point([model.logp(others)])
        self._start = Start.find(_likelihoods(matrices, model.initial_point(random_seed=0)))

    def _take_variables(self, model: Any, prior: PriorVariables, points: Any, rng: Any) -> None:
        learned = prior.concentration in model.free_RVs
        self.vars = [model.rvs_to_values[variable] for variable in prior.free_in(model)]
        self._names = [variable.name for variable in self.vars]
        self._prior = np.array(LOG_CONCENTRATION_PRIOR if learned else (), dtype=float)
        self._summaries = None
        if points is not None:
            points = np.asarray(getattr(points, "points", points), dtype=float)
            if len(points) != prior.normal.type.shape[0]:
                raise SpecificationError(
                    f"points has {len(points):,} rows, but the model has "
                    f"{prior.normal.type.shape[0]:,} weights. Pass the grid that the kernel uses."
                )
            self._summaries = summaries_of(points.reshape(len(points), -1))
        self.setup_chain(np.random.default_rng(rng), 0, 0)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Forget the last chain. PyMC calls this before each one. :meta private:"""
        super().setup_chain(rng, tune, draws)
        self.tune, self._n_tune = tune > 0, tune
        self._tuning: Adaptation | None = None
        self._chain: ExchangeChain | None = None
        self._last: list[Floats] = []

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Make one draw, as PyMC asks. :meta private:"""
        if self._tuning is None:
            self._tuning = Adaptation.begin(self._start, self._n_tune)
        if self._chain is None or self._chain.tuning is not self._tuning:
            self._chain, self._last = self._new_chain(self._tuning), []
        chain = self._chain
        self._load(chain, point)
        accepted, n_moves = chain.advance(self.rng)
        moved = self._store(chain, point)
        if self._other_terms is not None:
            moved = self._correct_for_other_terms(chain, point, moved)
        if self.tune:
            chain.learn(self._summaries, accepted)
        return moved, [{"blocks_accepted": accepted, "n_exchanges": n_moves}]

    def _correct_for_other_terms(self, chain: ExchangeChain, point: Point, moved: Point) -> Point:
        """Accept or undo a draw, which is reversible without these terms, and then shorter runs.

        Terms that say much about the weights refuse whole draws; the short runs still get through.
        """
        value = float(self._other_terms(point)[0])
        for attempt in range(_SHORT_RUNS + 1):
            if attempt:
                length = int(chain.tuning.n_moves ** (self.rng.random() ** 2))
                chain.run(np.array([length]), self.rng)
                moved = self._store(chain, point)
            new_value = float(self._other_terms(moved)[0])
            if self.rng.standard_exponential() > value - new_value:
                point, value = moved, new_value
            else:
                self._place(chain, point)
        return point

    def _new_chain(self, tuning: Adaptation) -> ExchangeChain:
        return ExchangeChain(self._start, tuning, self._prior)

    def _load(self, chain: ExchangeChain, point: Point) -> None:
        """Bring the chain to ``point``, which other steps may have changed."""
        if self._changing_likelihoods is not None:
            chain.replace_likelihoods(_likelihoods(self._changing_likelihoods, point))
        self._place(chain, point)

    def _place(self, chain: ExchangeChain, point: Point) -> None:
        if self._given_concentration is None:
            log_total = float(point[self._names[2]])
        else:
            log_total = math.log(self._given_concentration(point)[0])
        current = [point[self._names[0]], point[self._names[1]], np.array(log_total)]
        if not (self._last and all(map(np.array_equal, current, self._last))):
            chain.place(to_log_weights(current[0], current[1], math.exp(log_total)), log_total)
            self._last = []

    def _store(self, chain: ExchangeChain, point: Point) -> Point:
        drawn = from_log_weights(chain.log_weights, math.exp(chain.log_total), self.rng)
        self._last = [*drawn, np.array(chain.log_total)]
        copies = (value.copy() for value in self._last)
        return point | dict(zip(self._names, copies, strict=False))


class PreparedExchange(MassExchange):
    """The step for ``DirichletMixture``'s model. Its likelihoods are given, so none is compiled."""

    def __init__(
        self, points: Floats, *, likelihoods: Likelihoods, concentration: float | None, model: Any
    ) -> None:
        self._take_variables(model, PriorVariables.find(model, model["weight_log"]), points, 0)
        if concentration is not None:
            self._given_concentration = lambda point: [concentration]
        self._start = Start.find(likelihoods)


class JointExchange(PreparedExchange):
    """The same step with the model's variable ``fixed`` too, which starts at ``anchor``."""

    def __init__(self, posterior: JointPosterior, anchor: Floats, model: Any, **given: Any) -> None:
        super().__init__(posterior.points, model=model, **given)
        self.vars = [*self.vars, model.rvs_to_values[model["fixed"]]]
        self._posterior, self._anchor = posterior, anchor

    def _new_chain(self, tuning: Adaptation) -> ExchangeChain:
        self._joint = JointChain(self._start, tuning, self._prior, self._posterior, self._anchor)
        return self._joint

    def _load(self, chain: ExchangeChain, point: Point) -> None:
        super()._load(chain, point)
        fixed = point[self.vars[-1].name]
        if not np.array_equal(fixed, self._joint.fixed):
            self._joint.fixed, chain.value = fixed, None

    def _store(self, chain: ExchangeChain, point: Point) -> Point:
        return super()._store(chain, point) | {self.vars[-1].name: self._joint.fixed}
