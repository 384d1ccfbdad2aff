"""Let an estimator's docstring list the settings that it inherits, which are written only once."""

import inspect
import re

_PARAMETERS = re.compile(r"^Parameters\n-+\n((?:.+(?:\n|\Z))+)", re.MULTILINE)
_SECTION = re.compile(r"^\w+\n-{3,}$", re.MULTILINE)


def with_inherited_parameters(own: str, parent: str) -> str:
    """A class's docstring, with each entry of its parent's Parameters that it lacks added."""
    own, inherited = inspect.cleandoc(own), _entries(inspect.cleandoc(parent))
    entries = _entries(own)
    entries |= {names: text for names, text in inherited.items() if names not in entries}
    if not entries:
        return own
    section = "Parameters\n----------\n" + "\n".join(entries.values()) + "\n"
    if found := _PARAMETERS.search(own):
        return own[: found.start()] + section + own[found.end() :]
    at = found.start() if (found := _SECTION.search(own)) else len(own)
    return f"{own[:at].rstrip()}\n\n{section}\n{own[at:]}".rstrip()


def _entries(docstring: str) -> dict[str, str]:
    found = _PARAMETERS.search(docstring)
    entries = re.split(r"\n(?=\S)", found[1].rstrip()) if found else []
    return {entry.partition("\n")[0]: entry for entry in entries}
