"""Run the benchmarks and print a Markdown table. For some alone: make bench ARGS="path normal"."""

import argparse
import importlib
import platform

from rcgrid.numerics.threads import thread_count

ENTRIES = (
    "path",
    "normal",
    "likelihood",
    "penalised",
    "update",
    "scaling",
    "shares",
    "sampler",
    "smooth",
    "sampled_fixed",
    "classes",
    "hierarchical",
    "hierarchical_large",
    "start",
    "large",
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("entries", nargs="*", help=f"any of {', '.join(ENTRIES)}; by default all")
    entries = parser.parse_args().entries or ENTRIES
    if unknown := [entry for entry in entries if entry not in ENTRIES]:
        parser.error(f"there is no entry {unknown[0]!r}; choose from {', '.join(ENTRIES)}")
    print(f"{thread_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    print("| Work | rcgrid | Beside | Result |\n| --- | --- | --- | --- |", flush=True)
    missed = []
    for entry in entries:
        for row in importlib.import_module(f"comparisons.benchmarks.{entry}").run():
            print(f"| {row.work} | {row.ours} | {row.beside} | {row.result} |", flush=True)
            if row.met is not None and not row.met:
                missed.append(f"Short of its target ({row.target}): {row.work}")
    print("", *missed, sep="\n")


if __name__ == "__main__":
    main()
