"""Fit the docstrings to the manual: hide what is private, and list an estimator's every setting."""

import inspect
import re

import griffe

import rcgrid

JOINED_NAMES = re.compile(r"^(\w+(?:, \w+)+)\n((?: {4}.*(?:\n|$))+)", re.MULTILINE)
# Attributes that serve the package alone, and have no docstring to mark them by.
UNLISTED = {"check_size", "core", "is_partitioned", "survives_shifts", "takes_partitions", "terms"}


class PlainDocstrings(griffe.Extension):
    def on_class_members(self, *, cls, **_):
        if "__new__" in cls.members:  # A PyMC distribution takes its arguments there.
            cls.members["__init__"] = cls.members["__new__"]
        for name, member in list(cls.members.items()):
            is_marked = member.docstring and ":meta private:" in member.docstring.value
            if is_marked or name in UNLISTED:
                cls.del_member(name)
            elif member.is_function:
                # They serve type checkers. Returns says the same in fewer words.
                member.overloads = None

    def on_instance(self, *, obj, **_):
        if not obj.docstring:
            return
        public = getattr(rcgrid, obj.name, None) if obj.is_class else None
        if inspect.isclass(public) and issubclass(public, rcgrid.Estimator):
            obj.docstring.value = inspect.getdoc(public)  # It has the inherited settings too.
        # Parameters that share a description would all be shown with the first one's default.
        obj.docstring.value = JOINED_NAMES.sub(
            lambda found: "".join(f"{n}\n{found[2].rstrip()}\n" for n in found[1].split(", ")),
            obj.docstring.value,
        )
