"""Every public name has a complete docstring, and every example in one gives what it shows."""

import dataclasses
import doctest
import functools
import inspect
import re

import matplotlib.pyplot as plt
import pytest

import rcgrid as rc

pytestmark = pytest.mark.slow

MODULES = [rc, rc.bayes, rc.constraints, rc.datasets, rc.diagnostics, rc.plots, rc.simulation]
FLAGS = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
DATASETS = {name: functools.cache(getattr(rc.datasets, name)) for name in rc.datasets.__all__}


def function_of(member):
    """The function behind a method or a property, or None for any other attribute."""
    found = next(
        filter(None, (getattr(member, a, 0) for a in ("fget", "func", "__func__"))), member
    )
    return found if inspect.isfunction(found) else None


def members_of(kind):
    """An override without a docstring is described by the method that it overrides."""
    for name in dir(kind):
        owners = [each for each in kind.__mro__ if each.__module__.startswith("rcgrid")]
        found = [function_of(vars(each)[name]) for each in owners if name in vars(each)]
        if not name.startswith("_") and found and all(found):
            function = next((each for each in found if each.__doc__), found[0])
            if ":meta private:" not in (function.__doc__ or ""):
                is_read = isinstance(
                    inspect.getattr_static(kind, name), property | functools.cached_property
                )
                yield function, is_read


def public_things():
    things = {}
    for module in MODULES:
        for value in filter(callable, (getattr(module, name) for name in module.__all__)):
            things[value] = False
            things |= dict(members_of(value)) if inspect.isclass(value) else {}
    return things


IS_PROPERTY = public_things()
each_thing = pytest.mark.parametrize("thing", IS_PROPERTY, ids=lambda thing: thing.__qualname__)


def listed(text, section):
    """The names in a section that have a description under them."""
    found = re.search(rf"^{section}\n-+\n((?:.+(?:\n|\Z))+)", text, re.MULTILINE)
    heads = re.findall(r"^(\S.*)\n {4}\S", found[1], re.MULTILINE) if found else []
    return {name.lstrip("*") for head in heads for name in head.split(", ")}


def parameters_of(thing):
    if inspect.isclass(thing) and issubclass(thing, BaseException):
        return set()
    function = vars(thing).get("__new__", thing) if inspect.isclass(thing) else thing
    names = inspect.signature(function).parameters
    return {name for name in names if name not in ("self", "cls") and not name.startswith("_")}


def faults(thing, is_property=False):
    text, parameters = inspect.cleandoc(thing.__doc__ or ""), parameters_of(thing)
    described = listed(text, "Parameters")
    found = [f"describes {name}, which it does not take" for name in described - parameters]
    if dataclasses.is_dataclass(thing):
        described |= listed(text, "Attributes")
    found += [f"leaves out the parameter {name}" for name in parameters - described]
    gives = inspect.isfunction(thing) and thing.__annotations__.get("return", "") is not None
    if gives and not is_property and not re.search(r"^Returns\n-+\n.*[^.\n]$", text, re.M):
        found.append("has no Returns that starts with a type")
    if not re.search(r"^Examples\n-+\n(.*\n)*>>> ", text, re.MULTILINE):
        found.append("has no example")
    return sorted(found)


@each_thing
def test_the_docstring_is_complete(thing):
    assert faults(thing, IS_PROPERTY[thing]) == []


def test_what_a_docstring_lacks_is_found():
    def scale(value, factor):
        """Scale a value.

        Parameters
        ----------
        value, size
            Numbers.
        factor
        """

    assert faults(scale) == [
        "describes size, which it does not take",
        "has no Returns that starts with a type",
        "has no example",
        "leaves out the parameter factor",
    ]


@each_thing
def test_the_example_gives_what_it_shows(thing, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, load in DATASETS.items():
        monkeypatch.setattr(rc.datasets, name, load)
    names = {"rc": rc, "__name__": "example"}
    example = doctest.DocTestParser().get_doctest(thing.__doc__ or "", names, "example", None, None)
    runner, report = doctest.DocTestRunner(verbose=False, optionflags=FLAGS), []
    outcome = runner.run(example, out=report.append)
    plt.close("all")
    assert not outcome.failed, "".join(report)


def test_an_estimator_lists_its_own_settings_and_then_those_that_it_inherits():
    heads = re.findall(r"^(\w[\w, ]*)\n {4}\S", inspect.getdoc(rc.ElasticNet), re.MULTILINE)
    assert heads[0] == "loss"
    assert heads[-5:] == ["constraints", "grid", "fixed", "first_step", "limits"]
