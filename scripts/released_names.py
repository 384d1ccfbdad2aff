"""Print the public names and signatures of the rcgrid that Python finds, as JSON.

``tests/released_names.json`` holds this record for each release, under its commit, and
``tests/test_released_names.py`` holds every later version to them. To make a release's:

    mkdir /tmp/released && git archive COMMIT | tar -x -C /tmp/released
    PYTHONPATH=/tmp/released python scripts/released_names.py
"""

import dataclasses
import inspect
import json
import pkgutil
import sys
from pathlib import PurePath

import typer

import rcgrid

SUBPACKAGES = ["bayes", "constraints", "datasets", "diagnostics", "errors", "plots", "simulation"]
# What the manual imports or uses besides. A leading "?" stands for any module of the package.
OTHERS = [
    "rcgrid.__version__",
    "rcgrid.estimators.grid_estimator.GridEstimator",
    "rcgrid.estimators.grid_estimator.GridEstimator._solve",
    "rcgrid.estimators.grid_estimator.Solution",
    "?.Estimator._estimate",
    "?.GridProblem.log_likelihoods",
    "?.Layout.case_starts",
    "?.Layout.outside_good",
    "?.Layout.weights",
    "?.Summary",
    "?.Tuning",
]
REQUIRED = "<required>"


def is_ours(value):
    return getattr(value, "__module__", "").partition(".")[0] == "rcgrid"


def fields(owner):
    found = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
    return {field.name: field for field in found}


def find(path):
    """The object at a dotted path and what holds it. A field without a default gives None."""
    if path.startswith("?."):
        modules = [module for name, module in sys.modules.items() if name.startswith("rcgrid.")]
        names = path.split(".")[1:]
        value = next((m for m in modules if is_ours(vars(m).get(names[0]))), None)
    else:
        value, names = rcgrid, path.split(".")[1:]
    for name in names:
        owner = value
        if inspect.isclass(owner) and name in fields(owner):
            value = None
        elif hasattr(owner, "__path__") and not hasattr(owner, name):
            value = pkgutil.resolve_name(f"{owner.__name__}.{name}")
        else:
            value = getattr(owner, name)
    return value, owner


def shown(default):
    """A default as text that depends neither on where a class lives nor on fields added to it."""
    if default is inspect.Parameter.empty:
        return REQUIRED
    if inspect.isroutine(default) or inspect.isclass(default):
        return default.__name__
    if is_ours(type(default)) and not isinstance(default, str):
        own = [(name, getattr(default, name), f) for name, f in fields(default).items()]
        changed = [f"{n}={shown(v)}" for n, v, f in own if shown(v) != field_default(f)]
        return f"{type(default).__name__}({', '.join(changed)})"
    return repr(default.as_posix() if isinstance(default, PurePath) else default)


def field_default(field):
    if field.default_factory is not dataclasses.MISSING:
        return shown(field.default_factory())
    return REQUIRED if field.default is dataclasses.MISSING else shown(field.default)


def describe(path):
    """``[name, kind, default]`` for each parameter; None for what is read and not called."""
    value, owner = find(path)
    if inspect.isclass(value) and issubclass(value, BaseException | str):
        return None
    if not (inspect.isclass(value) or inspect.isroutine(value)) or hasattr(value, "attrname"):
        return None
    parameters = list(inspect.signature(value).parameters.values())
    if inspect.isclass(owner) and inspect.isfunction(
        inspect.getattr_static(owner, path.rpartition(".")[2])
    ):
        parameters = parameters[1:]
    own = fields(value) if inspect.isclass(value) else {}
    return [
        [
            each.name,
            each.kind.name.lower(),
            field_default(own[each.name])
            if repr(each.default) == "<factory>"
            else shown(each.default),
        ]
        for each in parameters
    ]


def commands():
    """Each command's arguments, as positional parameters, and its flags, as keywords."""
    from rcgrid.cli.app import app

    top = typer.main.get_command(app)
    named = {"rcgrid": top} | {f"rcgrid {name}": each for name, each in top.commands.items()}
    found = {}
    for name, command in named.items():
        found[f"$ {name}"] = rows = []
        for each in command.params:
            default = REQUIRED if each.required else shown(each.default)
            if each.param_type_name == "argument":
                rows.append([each.name, "positional_only", default])
            else:
                kind = "switch" if each.is_flag else "repeated" if each.multiple else "option"
                rows += [[flag, kind, default] for flag in (*each.opts, *each.secondary_opts)]
    return found


def public_paths():
    paths = [*OTHERS, *(f"rcgrid.{name}" for name in (*rcgrid.__all__, *SUBPACKAGES))]
    for package in SUBPACKAGES:
        paths += [f"rcgrid.{package}.{name}" for name in find(f"rcgrid.{package}")[0].__all__]
    for path in paths.copy():
        if inspect.isclass(value := find(path)[0]):
            members = [name for base in value.__mro__ if is_ours(base) for name in vars(base)]
            paths += [f"{path}.{name}" for name in (*members, *fields(value)) if name[0] != "_"]
    return sorted(path for path in set(paths) if not is_private(path))


def is_private(path):
    """Whether the reference leaves it out. An override without a docstring follows its parent."""
    value = find(path)[0]
    is_marked = not inspect.isclass(value) and ":meta private:" in (inspect.getdoc(value) or "")
    return is_marked or path.endswith(".core")


if __name__ == "__main__":
    record = {path: describe(path) for path in public_paths()} | commands()
    lines = [f"{json.dumps(path)}: {json.dumps(entry)}" for path, entry in record.items()]
    print("{\n" + ",\n".join(lines) + "\n}")
    print(f"Recorded {len(record)} names from {rcgrid.__file__}", file=sys.stderr)
