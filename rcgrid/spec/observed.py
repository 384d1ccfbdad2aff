"""From the cases as they were offered to the choices that a likelihood multiplies.

Prediction reads the first, so it is of first choices and costs a market its rows. Estimators read
the second, in which shares, rankings and best-worst answers are all ordinary choices.
"""

from dataclasses import replace

from rcgrid.errors import SpecificationError, phrase
from rcgrid.numerics.memory import require_memory
from rcgrid.numerics.stages import Stages, n_stage_rows
from rcgrid.spec.design import Design
from rcgrid.spec.kernels.built_in import as_kernel
from rcgrid.spec.model import Model
from rcgrid.spec.share_design import ShareDesign


def observed(offered: Design) -> Design:
    """For shares the people are those of ``ShareDesign``, and otherwise the same."""
    layout = offered.layout
    if layout.shares is not None:
        return ShareDesign(offered)
    if layout.places is None:
        return offered
    n_rows = n_stage_rows(layout)
    require_memory(
        3 * n_rows * (len(offered.random) + len(offered.fixed) + 3),
        f"The {'pairs' if layout.in_pairs else 'stages'} of these tasks, on {n_rows:,} rows,",
        'Keep only the first few ranks, or for best-worst answers use method="sequential".',
    )
    stages = Stages.of(layout)
    return replace(
        offered,
        layout=stages.layout,
        x_random=stages.values(offered.x_random),
        x_fixed=stages.values(offered.x_fixed),
        offset=None if offered.offset is None else stages.values(offered.offset),
        alternatives=offered.alternatives[stages.rows],
        rows=offered.rows[stages.rows],
    )


def require_logit_for_stages(model: Model, offered: Design) -> None:
    """Refuse a kernel whose probability of a ranking is not that of its stages."""
    if offered.layout.places is not None and not as_kernel(model.kernel).evaluator.is_logit:
        raise SpecificationError(
            "A ranking or a best-worst answer is a series of independent choices only under the "
            "logit, so nests, the probit and kernels of your own cannot take it. Leave the kernel "
            "out, and let random coefficients make alternatives alike; or fit the first choices "
            "alone, with " + phrase("layout", name="long") + "."
        )
