"""Run pages of the manual, and put what each example prints into the ``text`` block after it.

Run as ``python scripts/show_outputs.py docs/tutorial.md``. It also runs the blocks marked ``py``,
which the tests leave out for their length.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path

_EXAMPLE = re.compile(
    r"^(```py(?:thon)?\n(.*?)^```\n)(\n```text\n.*?^```\n)?", re.MULTILINE | re.DOTALL
)


def with_outputs(text: str) -> str:
    names: dict[str, object] = {}

    def run(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(example[2], names)
        if example[3] is None:
            return example[0]
        lines = "\n".join(line.rstrip() for line in printed.getvalue().rstrip().splitlines())
        return f"{example[1]}\n```text\n{lines}\n```\n"

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(Path(__file__).parents[1] / "models", "models")
        return _EXAMPLE.sub(run, text)


if __name__ == "__main__":
    for page in map(Path, sys.argv[1:]):
        page.write_text(with_outputs(page.read_text(encoding="utf-8")), encoding="utf-8")
