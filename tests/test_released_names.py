"""Every name, argument and flag that was released still works as it did.

``released_names.json`` comes from the released code, by ``scripts/released_names.py``. Never make
it again from later code to get this test to pass.
"""

import json
import runpy
from pathlib import Path

import pytest

import rcgrid as rc

HERE = Path(__file__).parent
RELEASES = json.loads((HERE / "released_names.json").read_text(encoding="utf-8"))
SCRIPT = runpy.run_path(str(HERE.parent / "scripts" / "released_names.py"))
REQUIRED = SCRIPT["REQUIRED"]

# Defaults that were changed on purpose, as in ("rcgrid.ElasticNet", "folds"): "5".
CHANGED_DEFAULTS: dict[tuple[str, str], str] = {
    # Frozen fixed coefficients made every interval too narrow, and their own of no width.
    ("rcgrid.SmoothMixture", "fixed"): "'sample'",
    # The same empty record, of a class that was never public, under a clearer name.
    ("rcgrid.Design", "special"): "ParameterIndex()",
}

X, Y = ["x", "positional_or_keyword", REQUIRED], ["y", "positional_or_keyword", "1"]
NEW = ["new", "positional_or_keyword", "None"]


def breaks(path, old, new, changed_defaults=CHANGED_DEFAULTS):
    """The ways in which a use of the old signature would fail or differ under the new one."""
    if old is None or new is None:
        return [] if old == new else ["it changed between being read and being called"]
    found, now = [], {name: (place, *rest) for place, (name, *rest) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name.startswith("_"):
            continue
        if kind.startswith("var_"):
            found += [] if kind in [each[1] for each in new] else [f"*{name} is gone"]
            continue
        if kind == "positional_only" and place < len(new):  # No caller uses its name.
            new_place, new_kind, new_default = place, *new[place][1:]
        elif name in now:
            new_place, new_kind, new_default = now[name]
        else:
            found.append(f"{name} is gone")
            continue
        is_wider = new_kind == "positional_or_keyword" and kind.endswith("_only")
        if new_kind != kind and not is_wider:
            found.append(f"{name} was {kind} and is {new_kind}")
        elif kind.startswith("positional") and new_place != place:
            found.append(f"{name} has moved")
        if default != REQUIRED and new_default != changed_defaults.get((path, name), default):
            found.append(f"{name} had the default {default} and has {new_default}")
    known = {name for name, _, _ in old}
    known |= {now[0] for was, now in zip(old, new, strict=False) if was[1] == "positional_only"}
    # A class that needs private arguments, such as Fit, was never for users to construct.
    is_ours_to_call = any(name[0] == "_" and default == REQUIRED for name, _, default in old)
    return found + [
        f"{name} is new and required"
        for name, kind, default in new
        if name not in known and default == REQUIRED and not kind.startswith("var_")
        if not (is_ours_to_call and name.startswith("_"))
    ]


@pytest.mark.parametrize("commit", RELEASES)
def test_every_released_name_and_signature_still_holds(commit):
    commands, found = SCRIPT["commands"](), []
    for path, old in RELEASES[commit].items():
        try:
            new = commands[path] if path.startswith("$") else SCRIPT["describe"](path)
        except (AttributeError, ImportError, KeyError):
            found.append(f"{path} is gone")
        else:
            found += [f"{path}: {each}" for each in breaks(path, old, new)]
    assert found == []


@pytest.mark.parametrize("commit", RELEASES)
def test_every_released_export_is_still_exported(commit):
    packages = {f"rcgrid.{name}" for name in SCRIPT["SUBPACKAGES"]}
    # These were never in __all__, so that a star import loads no slow library.
    unlisted = packages - {"rcgrid.constraints", "rcgrid.datasets"} | {"rcgrid.__version__"}
    for path in RELEASES[commit].keys() - unlisted:
        package, _, name = path.rpartition(".")
        if package == "rcgrid" or package in packages:
            assert name in (rc if package == "rcgrid" else SCRIPT["find"](package)[0]).__all__


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        ([X, Y, NEW], []),
        ([X], ["y is gone"]),
        ([X, ["z", *Y[1:]]], ["y is gone"]),
        ([X, NEW, Y], ["y has moved"]),
        ([X, [*Y[:2], "2"]], ["y had the default 1 and has 2"]),
        ([X, ["y", "keyword_only", "1"]], ["y was positional_or_keyword and is keyword_only"]),
        ([X, Y, ["new", "keyword_only", REQUIRED]], ["new is new and required"]),
        (None, ["it changed between being read and being called"]),
    ],
)
def test_the_guard_allows_additions_and_nothing_else(new, expected):
    assert breaks("f", [X, Y], new) == expected


def test_a_default_changed_on_purpose_is_allowed():
    assert breaks("f", [X, Y], [X, [*Y[:2], "2"]], {("f", "y"): "2"}) == []
