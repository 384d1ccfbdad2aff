"""A model's kernel as a PyTensor expression, differentiable in all of its coefficients."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify
from pytensor.tensor.variable import TensorVariable

from rcgrid.bayes.mixture import Respondents, n_positions, people_of
from rcgrid.data.choice_data import ChoiceData
from rcgrid.errors import DataError, SpecificationError, first_few
from rcgrid.numerics.arrays import Bools, Floats, Ints
from rcgrid.numerics.layout import Layout, padded
from rcgrid.numerics.memory import require_memory
from rcgrid.spec.design import Design
from rcgrid.spec.grid import Grid
from rcgrid.spec.kernels.base import Kernel
from rcgrid.spec.model import Model
from rcgrid.spec.observed import observed, require_logit_for_stages
from rcgrid.spec.terms import Terms, require_choice_data
from rcgrid.spec.utility import Utility

# In units of utility: about where the rounding and the bias of a difference balance.
_DIFFERENCE = 1e-5


class PythonOp(Op):  # type: ignore[misc]
    """An operation that runs its ``perform`` under every backend but JAX."""


@numba_funcify.register(PythonOp)  # type: ignore[untyped-decorator]
def _call_back(op: PythonOp, node: Any, **_: Any) -> Any:
    # PyTensor warns that a call back is slow, but beside a pass over the data it is not.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Numba will use object mode")
        return generate_fallback_impl(op, node)


class ValuesAndSlopes(PythonOp):
    """A function of a vector that gives its values (n,) and their derivatives (n, n_inputs)."""

    def __init__(self, function: Callable[[Floats], tuple[Floats, Floats]]) -> None:
        self.function = function

    def make_node(self, vector: Any) -> Any:
        return Apply(self, [pt.as_tensor(vector)], [pt.dvector(), pt.dmatrix()])

    def perform(self, node: Any, inputs: list[Floats], outputs: Any) -> None:
        outputs[0][0], outputs[1][0] = self.function(inputs[0])

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if not isinstance(cotangents[1].type, DisconnectedType):
            return [grad_not_implemented(self, 0, inputs[0], "There are no second derivatives.")]
        return [pt.dot(cotangents[0], outputs[1])]


def coordinates(model: Model, data: ChoiceData) -> dict[str, list[Any]]:
    """The order of things in the tensors of this module, ready for ``pm.Model(coords=...)``.

    Parameters
    ----------
    model
        The model, which names the coefficients.
    data
        The data, which name the people.

    Returns
    -------
    dict
        ``"person"``, the people's labels; ``"coefficient"``, the random coefficients' names;
        ``"term"``, the fixed coefficients' names.

    Examples
    --------
    >>> model = rc.Model(random=["time"], fixed=["cost"])
    >>> names = rc.bayes.coordinates(model, rc.datasets.mode_canada())
    >>> names["coefficient"], names["term"], len(names["person"])
    (['time'], ['cost'], 3593)
    """
    require_choice_data(data)
    terms = Terms.learn(model, data)
    return {
        "person": people_of(data).tolist(),
        "coefficient": list(terms.random_names),
        "term": list(terms.fixed_names),
    }


def by_person(data: ChoiceData, column: str) -> pd.Series:
    """A column that describes people, in the order that `GridMixture` takes them.

    Parameters
    ----------
    data
        The data that hold the column.
    column
        Its name. It must have the same value in all of a person's rows.

    Returns
    -------
    pandas.Series
        (n_people,) Indexed by person.

    Examples
    --------
    >>> rc.bayes.by_person(rc.datasets.mode_canada(), "income").shape
    (3593,)
    """
    require_choice_data(data)
    values, rows = data.core.column(column), data.core.layout.person_rows
    if data.opt_out is not None:
        # The opt-out's rows are not read, so they take the value of the person's other rows.
        values = values.mask(data.core.opt_out_rows)
        values = values.fillna(
            values.groupby(np.repeat(rows[:-1], np.diff(rows))).transform("first")
        )
    firsts = values.take(rows[:-1])
    differs = np.asarray(values) != np.repeat(np.asarray(firsts), np.diff(rows))
    if differs.any():
        people = data.core.people[np.logical_or.reduceat(differs, rows[:-1])]
        raise DataError(
            f"Column {column!r} changes within the rows of person {first_few(people)}. Use a "
            "column with one value for each person, such as this one's mean by person."
        )
    return firsts.take(Respondents.of(data).owners).set_axis(people_of(data)).rename(column)


def kernel_log_probabilities(
    model: Model, data: ChoiceData, points: Any, fixed: Any = None
) -> TensorVariable:
    """The log-probability of each alternative of each case at each point.

    The logit is written in PyTensor, with exact gradients, and runs on any of its backends.
    Another kernel is called back in Python and differentiated by central differences.

    Parameters
    ----------
    model
        It supplies the columns and the kernel.
    data
        The cases.
    points
        A `Grid`; or (n_points, n_random) numbers or a tensor, with columns in the order of
        ``coordinates(model, data)["coefficient"]``.
    fixed
        The fixed coefficients, if the model has any: by name, as in ``fit.fixed``; or (n_fixed,)
        numbers or a tensor, in the order of ``coordinates(model, data)["term"]``.

    Returns
    -------
    TensorVariable
        (n_cases, n_alternatives, n_points) Cases are grouped by person. A case's available
        alternatives come first, in the order of ``data.alternatives``, and ``-inf`` fills what is
        left of the largest choice set. An outside good is last. Each market is a case, and so is
        each stage of a ranking or a best-worst task.

    Examples
    --------
    >>> model = rc.Model(random=["time"], fixed=["cost"])
    >>> data, grid = rc.datasets.mode_canada(), rc.Grid.uniform({"time": (-0.06, 0)}, per_axis=5)
    >>> rc.bayes.kernel_log_probabilities(model, data, grid, {"cost": -0.05}).type.shape
    (3593, 3, 5)
    """
    require_choice_data(data)
    terms = Terms.learn(model, data)
    design = Utility.of(terms).design(data)
    require_logit_for_stages(model, design)
    design = observed(design)
    if isinstance(points, pd.DataFrame):
        points = Grid.from_points(points)
    if isinstance(points, Grid):
        points = points.in_order(design.random)
    if isinstance(fixed, Mapping | pd.Series):
        if set(fixed.keys()) != set(design.fixed):
            raise SpecificationError(
                f"fixed names {list(fixed.keys())}, but the model's fixed coefficients are "
                f"{list(design.fixed)}. Give a value for each of those, and no others."
            )
        fixed = [fixed[name] for name in design.fixed]
    fixed = [] if fixed is None else fixed
    if isinstance(fixed, list | tuple) and not any(isinstance(x, Variable) for x in fixed):
        fixed = np.array(fixed, dtype=float)
    points, fixed = pt.as_tensor(points), pt.as_tensor(fixed)
    if points.ndim != 2 or points.type.shape[1] not in (None, len(design.random)):
        raise SpecificationError(
            f"points has shape {points.type.shape}. Give a row for each point and a column for "
            f"each of {list(design.random)}."
        )
    if fixed.ndim != 1 or fixed.type.shape[0] not in (None, len(design.fixed)):
        raise SpecificationError(
            f"fixed has shape {fixed.type.shape}. Give a value for each of {list(design.fixed)}."
        )
    return log_probabilities(terms.kernel, design, points, fixed)


def log_probabilities(kernel: Kernel, design: Design, points: Any, fixed: Any) -> TensorVariable:
    """`kernel_log_probabilities` of checked arguments. Nothing is evaluated here."""
    design, points, fixed = design.compact, pt.as_tensor(points), pt.as_tensor(fixed)
    constant = isinstance(points, pt.TensorConstant) and isinstance(fixed, pt.TensorConstant)
    points, fixed = points.astype("float64"), fixed.astype("float64")
    if constant or not kernel.evaluator.is_logit:
        return _CalledKernel(kernel, design)(points, fixed)
    rows, offered = _padding(design.layout)
    real = (rows >= 0)[..., None]
    # Matrix products on flat rows, which every backend hands to BLAS.
    x_random = np.where(real, design.x_random[rows], 0.0).reshape(rows.size, -1)
    utilities = pt.as_tensor(x_random) @ points.T
    if design.offset is not None:
        utilities += np.where(rows >= 0, design.offset[rows], 0.0).reshape(-1, 1)
    if design.fixed:
        x_fixed = np.where(real, design.x_fixed[rows], 0.0).reshape(rows.size, -1)
        utilities += (pt.as_tensor(x_fixed) @ fixed)[:, None]
    utilities = utilities.reshape((*rows.shape, points.shape[0]))
    utilities += np.where(offered, 0.0, -np.inf)[..., None]
    logs = utilities - pt.logsumexp(utilities, axis=1, keepdims=True)
    return pt.specify_shape(logs, (*rows.shape, points.type.shape[0]))


def _padding(layout: Layout) -> tuple[Ints, Bools]:
    """(n_cases, n_positions) The row at each position or -1, and whether it can be chosen."""
    rows = padded(layout.case_starts, n_positions(layout))
    offered = rows >= 0
    offered[:, -1] |= layout.outside_good
    return rows, offered


class _CalledKernel(PythonOp):
    def __init__(self, kernel: Kernel, design: Design) -> None:
        self.kernel, self.design = kernel, design

    def make_node(self, points: Any, fixed: Any) -> Any:
        layout = self.design.layout
        shape = (layout.n_cases, n_positions(layout), points.type.shape[0])
        return Apply(self, [points, fixed], [pt.tensor(dtype="float64", shape=shape)])

    def perform(self, node: Any, inputs: list[Floats], outputs: Any) -> None:
        layout = self.design.layout
        rows, offered = _padding(layout)
        require_memory(
            3 * rows.size * len(inputs[0]),
            f"The kernel of {layout.n_cases:,} cases at {len(inputs[0]):,} points",
            "Use a smaller grid.",
        )
        matrix = self.kernel.evaluator.matrix(self.design, *inputs)
        logs = matrix[rows]
        if layout.outside_good:
            logs[:, -1] = 1.0 - np.add.reduceat(matrix, layout.case_starts[:-1])
        np.log(np.maximum(logs, 1e-300, out=logs), out=logs)
        logs[~offered] = -np.inf
        outputs[0][0] = logs

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        (points, fixed), n_random = inputs, len(self.design.random)
        offered = _padding(self.design.layout)[1][..., None]
        slopes = []
        # A column depends on its own point alone, so all points can be moved at once.
        for term, step in enumerate(np.diag(_DIFFERENCE / self.design.scales)):
            up, down = (
                pt.where(offered, self(points + move[:n_random], fixed + move[n_random:]), 0.0)
                for move in (step, -step)
            )
            slopes.append((cotangents[0] * (up - down)).sum(axis=(0, 1)) / (2 * step[term]))
        by_term = pt.stack(slopes, axis=1)
        return [by_term[:, :n_random], by_term[:, n_random:].sum(axis=0)]
