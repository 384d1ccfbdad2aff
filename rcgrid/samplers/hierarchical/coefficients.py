"""From what the sampler moves to the coefficients of utility, and derivatives back again.

``own`` holds the model's coefficients for the sixteen runs of a block: a lognormal one and a
positive fixed one are exponentiated. With a scale, utility's are that times the others.
"""

import math

import numpy as np

from rcgrid.numerics.arrays import Floats
from rcgrid.samplers.hierarchical.compiling import linked
from rcgrid.samplers.hierarchical.panel import Panel
from rcgrid.samplers.hierarchical.simd import WIDTH, exp, fill, load, store


@linked
def gather(
    panel: Panel, tastes: Floats, fixed: Floats, block: int, own: Floats, coefficients: Floats
) -> None:
    """Fill ``own`` and utility's ``coefficients``, which are one array unless there is a scale."""
    signs, rates, k, at = panel.signs, panel.rates, len(tastes), panel.scale_at
    for lane in range(WIDTH):
        person = np.uint64(panel.owners[block, lane])
        for j in range(k):
            own[j, lane] = tastes[j, person]
    for j in range(k):
        if signs[j] != 0.0:
            store(own, j, 0, signs[j] * exp(load(own, j, 0)))
    for j in range(len(fixed)):
        store(own, k + j, 0, fill(math.exp(rates[j] * fixed[j]) if rates[j] else fixed[j]))
    if at >= 0:
        for j in range(k + len(fixed)):
            store(coefficients, j, 0, load(own, j, 0) * load(own, at, 0))
        store(coefficients, at, 0, 0.0 - load(own, at, 0))


@linked
def pull_back(panel: Panel, own: Floats, by_nest: Floats, slopes: Floats) -> None:
    """Turn slopes by utility's coefficients, and those by each nest, into the sampler's."""
    signs, rates, at = panel.signs, panel.rates, panel.scale_at
    k = len(signs)
    if at >= 0:
        by_scale = fill(0.0) - load(slopes, at, 0)
        for j in range(k + len(rates)):
            if j != at:
                by_scale += load(slopes, j, 0) * load(own, j, 0)
                store(slopes, j, 0, load(slopes, j, 0) * load(own, at, 0))
        store(slopes, at, 0, by_scale)
    for nest in range(len(panel.dissimilarities)):
        j = panel.dissimilarities[nest]
        store(slopes, j, 0, load(slopes, j, 0) + load(by_nest, nest, 0))
    for j in range(k):
        if signs[j] != 0.0:
            store(slopes, j, 0, load(slopes, j, 0) * load(own, j, 0))
    for j in range(len(rates)):
        if rates[j] != 0.0:
            store(slopes, k + j, 0, load(slopes, k + j, 0) * load(own, k + j, 0) * rates[j])
