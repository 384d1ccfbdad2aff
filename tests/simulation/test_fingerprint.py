import threading
import types
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rcgrid as rc
from rcgrid import simulation as sim
from rcgrid.simulation.fingerprint import fingerprint


def defined(source, **namespace):
    """What the source calls ``it``, as a user's script would define it."""
    namespace["__name__"] = "a_script"
    exec(source, namespace)
    return namespace["it"]


def module(source):
    made = types.ModuleType("own")
    made.__file__ = "own.py"
    exec(source, vars(made))
    return made


def data(value, **roles):
    table = pd.DataFrame({"case": [1, 1], "alt": ["a", "b"], "x": [0, value], "kind": ["u", "v"]})
    return rc.ChoiceData.from_long(table, case="case", alternative="alt", **roles)


def fit(seed):
    experiment = sim.benchmark("normal", n_cases=50)
    return rc.MultinomialLogit().fit(experiment.model, experiment.simulate(seed))


KERNEL = "class K(rc.Kernel):\n  scale = {}\n  def probabilities(s, d, p, f): return {}\nit = K()"
SETTINGS = {
    "one of many points": lambda v: rc.Grid.from_points({"x": np.r_[0:2000, v, 3000:5000]}),
    "the last digit": lambda v: sim.Normal({"x": 0.0}, 1 + v * 2e-16),
    "a scipy parameter": lambda v: sim.Independent({"x": stats.t(2 + v)}),
    "a scipy family": lambda v: sim.Independent({"x": [stats.norm, stats.laplace][v - 1]()}),
    "a histogram": lambda v: stats.rv_histogram(([1, v], [0, 1, 2]), density=True)(),
    "a cell of the data": data,
    "the outside good": lambda v: data(1, outside_good=v == 1),
    "the order of categories": lambda v: pd.Series(pd.Categorical(["a"], ["a", "b"][:: 3 - 2 * v])),
    "a first step's fit": lambda v: rc.FKRB(first_step=fit(v)),
    "a function's body": lambda v: defined(f"def it(x): return x * {v}"),
    "an operator": lambda v: defined(f"it = lambda x, y: x {' +-'[v]} y"),
    "a default": lambda v: defined(f"def it(x, *, k={v}): return x * k"),
    "a closure": lambda v: lambda x: x * v,
    "a global": lambda v: defined("def it(x): return [k * i for i in x]", k=np.array([v])),
    "a function that is called": lambda v: defined(f"f = lambda: {v}\ndef it(): return it, f()"),
    "a library function": lambda v: defined("it = lambda x: f(x)", f=[np.exp, np.log][v - 1]),
    "an own module": lambda v: defined("it = lambda: m.f()", m=module(f"k = {v}\nf = lambda: k")),
    "a partial": lambda v: partial(np.clip, a_min=v),
    "a cached function": lambda v: defined(f"import functools as f\nit = f.cache(lambda: {v})"),
    "a compiled function": lambda v: defined(f"import numba\nit = numba.njit(lambda: {v})"),
    "a class attribute": lambda v: defined(KERNEL.format(v, 0), rc=rc),
    "a method": lambda v: rc.Model(random="x", kernel=defined(KERNEL.format(0, v), rc=rc)),
    "a class method": lambda v: defined(f"class it:\n  f = classmethod(lambda c: {v})"),
    "a slot": lambda v: defined(f"class C: __slots__ = ['a']\nit = C()\nit.a = {v}"),
    "a set": lambda v: {"a", "b", v},
    "a generator's state": np.random.default_rng,
}


@pytest.mark.parametrize("name", SETTINGS)
def test_a_fingerprint_follows_contents_and_not_identity(name):
    make = SETTINGS[name]
    assert fingerprint(make(1)) == fingerprint(make(1)) != fingerprint(make(2))


def test_using_an_experiment_does_not_change_its_fingerprint():
    experiment = sim.benchmark("skewed", n_cases=50)
    experiment = replace(experiment, data=experiment.simulate().without_choices())
    before = fingerprint(experiment)
    experiment.score(rc.MultinomialLogit().fit(experiment.model, experiment.simulate()))
    stats.norm.rvs()
    assert fingerprint(experiment) == before


def test_moving_a_function_down_its_file_keeps_its_fingerprint():
    source = "def it(x):\n    return x + 1"
    assert fingerprint(defined(source)) == fingerprint(defined("# a remark\n\n" + source))


def test_a_global_that_only_shares_its_name_with_an_attribute_does_not_count():
    first, second = (defined("it = lambda fit: fit.tuning", tuning=v) for v in (1, 2))
    assert fingerprint(first) == fingerprint(second)


def test_settings_that_cannot_be_read_are_refused_and_not_guessed():
    with pytest.raises(rc.SpecificationError, match="run without a folder"):
        fingerprint(defined("it = lambda: lock", lock=threading.Lock()))
