"""The parametric mixed logit, by maximum simulated likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass

from rcgrid.errors import SpecificationError
from rcgrid.estimators.base import Estimator, Seed, read_seed
from rcgrid.estimators.parametric.family import Family
from rcgrid.estimators.parametric.integration import check_rule
from rcgrid.estimators.parametric.maximum_likelihood import parametric_fit
from rcgrid.estimators.parametric.search import Search, Searcher
from rcgrid.estimators.sizes import require_room_for_nodes
from rcgrid.estimators.workspace import Workspace
from rcgrid.numerics.memory import require_at_most
from rcgrid.numerics.shapes import check_shapes
from rcgrid.results.fit import Fit
from rcgrid.spec.grid import whole_number

# Each is a whole search.
_MOST_STARTS = 1000


@dataclass(frozen=True, kw_only=True)
class NormalMixedLogit(Estimator):
    """The mixed logit with normal coefficients, or others of a set shape.

    It maximises the simulated likelihood. The *nodes* over which it integrates are what other
    programs call draws.

    Parameters
    ----------
    correlated
        Whether the normal and lognormal coefficients may be correlated.
    distributions
        Shapes other than ``"normal"``, by coefficient: ``"lognormal"``, ``"negative_lognormal"``,
        ``"uniform"`` or ``"triangular"``. A random ``"scale"`` is lognormal by default.
    rule
        How to integrate. ``"adapted"`` places each person's nodes where their own choices point.
        ``"halton"`` follows mlogit, and like ``"sobol"`` draws each person's nodes from the
        population. ``"quadrature"`` shares them: evenly spaced in one or two dimensions. ``"auto"``
        takes the best of these for the data, and unless ``nodes`` is given adds nodes until more
        of them leave the log-likelihood unchanged.
    nodes
        The number of nodes for each person. They are used as given, and the fit warns if a finer
        rule gives another log-likelihood.
    starts
        The number of points to search from. By default it is one, the plain logit; in
        willingness-to-pay space five, of which the first is the fit in preference space.
    max_iterations
        The most steps that the optimiser may take.
    seed
        For the Sobol nodes, any further starts and the asymptotic draws.

    Examples
    --------
    >>> model = rc.Model(random=["time"], fixed=["cost"])
    >>> fit = rc.NormalMixedLogit().fit(model, rc.datasets.mode_canada())
    >>> fit.distribution.mean().round(3).to_dict(), fit.distribution.sd().round(3).to_dict()
    ({'time': -0.026}, {'time': 0.016})
    """

    correlated: bool = False
    distributions: Mapping[str, str] | None = None
    rule: str = "auto"
    nodes: int | None = None
    starts: int | None = None
    max_iterations: int = 500
    seed: Seed = 0

    def __post_init__(self) -> None:
        check_shapes(self.distributions)
        check_rule(self.rule, self.nodes)
        if self.starts is not None:
            require_at_most(
                whole_number("starts", self.starts, 1),
                _MOST_STARTS,
                f"{self.starts:,} starts",
                "Use fewer.",
            )
        whole_number("max_iterations", self.max_iterations, 1)
        object.__setattr__(self, "seed", read_seed(self.seed))

    def check_size(self, workspace: Workspace) -> None:
        require_room_for_nodes(int(self.nodes or 0), len(workspace.design.random))

    def estimate(self, workspace: Workspace) -> Fit:
        return parametric_fit(workspace, self._search(workspace), read_seed(self.seed))

    def _family(self, workspace: Workspace) -> Family:
        if not workspace.design.random:
            raise SpecificationError(
                "A mixed logit needs a random coefficient, and the model has none. List one in "
                "Model(random=[...]), or use MultinomialLogit."
            )
        return Family.of(workspace, self.distributions, self.correlated)

    def _search(self, workspace: Workspace) -> Search:
        searcher = Searcher(
            workspace,
            self._family(workspace),
            self.max_iterations,
            read_seed(self.seed),
            self.starts,
        )
        return searcher.run(self.rule, self.nodes)
