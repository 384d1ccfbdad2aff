"""Two NumPy docstring habits that the manual's parser would misread, put in its own terms."""

import re
import textwrap

import griffe

JOINED_NAMES = re.compile(r"^(\w+(?:, \w+)+)\n((?: {4}.*(?:\n|$))+)", re.MULTILINE)
PROSE_RETURNS = re.compile(r"^(Returns\n-+\n)(?!\w+\n {4})((?:.+(?:\n|$))+)", re.MULTILINE)


class PlainDocstrings(griffe.Extension):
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
