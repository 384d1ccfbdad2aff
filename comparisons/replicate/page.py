"""Putting tables into docs/replication.md, and the options of the scripts that do."""

import argparse
import re
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

ROOT = Path(__file__).parents[2]
PAGE = ROOT / "docs" / "replication.md"


def parser(description: str | None, replications: int) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument(
        "--replications",
        type=int,
        default=replications,
        help="in each cell; with any number but %(default)s the docs are left alone",
    )
    options.add_argument("--workers", type=int, help="processes; by default one for each core")
    options.add_argument(
        "--folder",
        type=Path,
        default=ROOT / "build" / "replication",
        help="where finished replications are kept",
    )
    return options


def mark(text: str, stands_out: bool) -> str:
    return f"**{text}**" if stands_out else text


def markdown(table: pd.DataFrame) -> str:
    rows = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in rows)


def publish(tables: Mapping[str, pd.DataFrame], into_docs: bool, path: Path = PAGE) -> None:
    """Print the tables, and put each between the page's two comments that bear its name."""
    for name, table in tables.items():
        print(f"{name}\n{markdown(table)}\n")
    if not into_docs:
        return
    text = path.read_text(encoding="utf-8")
    for name, table in tables.items():
        start, end = f"<!-- {name} -->", f"<!-- end of {name} -->"
        place = re.search(f"{re.escape(start)}(.*?){re.escape(end)}", text, flags=re.DOTALL)
        if place is None:
            raise SystemExit(f"{path} has no place for a table. Put back {start} and {end}.")
        text = f"{text[: place.start(1)]}\n\n{markdown(table)}\n\n{text[place.end(1) :]}"
    path.write_text(text, encoding="utf-8")
