"""Fit the docstrings to the manual: hide what is marked private, and mend two NumPy habits."""

import re
import textwrap

import griffe

JOINED_NAMES = re.compile(r"^(\w+(?:, \w+)+)\n((?: {4}.*(?:\n|$))+)", re.MULTILINE)
PROSE_RETURNS = re.compile(r"^(Returns\n-+\n)(?!\w+\n {4})((?:.+(?:\n|$))+)", re.MULTILINE)
# Attributes that serve the package alone, and have no docstring to mark them by.
UNLISTED = {"check_size", "core", "is_partitioned", "survives_shifts", "takes_partitions", "terms"}


def _takes_any_bool(overload):
    return "draws" in overload.parameters and str(overload.parameters["draws"].annotation) == "bool"


class PlainDocstrings(griffe.Extension):
    def on_class_members(self, *, cls, **_):
        for name, member in list(cls.members.items()):
            is_marked = member.docstring and ":meta private:" in member.docstring.value
            if is_marked or name in UNLISTED:
                cls.del_member(name)
            elif member.is_function and member.overloads:
                # The overload for any bool only repeats the two before it.
                member.overloads = [each for each in member.overloads if not _takes_any_bool(each)]

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            # Parameters that share a description would all be shown with the first one's default.
            text = JOINED_NAMES.sub(
                lambda found: "".join(f"{n}\n{found[2].rstrip()}\n" for n in found[1].split(", ")),
                obj.docstring.value,
            )
            # Each line of a sentence under Returns would be taken for a separate value.
            obj.docstring.value = PROSE_RETURNS.sub(
                lambda found: f"{found[1]}:\n{textwrap.indent(found[2], '    ')}", text
            )
