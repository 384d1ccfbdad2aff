"""PyTensor operations that call back into Python."""

import warnings
from collections.abc import Callable
from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify

from rcgrid.numerics.arrays import Floats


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
