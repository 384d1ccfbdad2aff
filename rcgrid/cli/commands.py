"""What the commands do: each calls a study, and puts its results in a folder."""

import secrets
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

import pandas as pd

from rcgrid._progress import on_terminal
from rcgrid.cli.folder import results_folder
from rcgrid.cli.printing import as_json, data_record, data_text, records, table_text
from rcgrid.data.table.roles import free_name
from rcgrid.errors import SpecificationError, suggest
from rcgrid.evaluation.compare import read_candidates
from rcgrid.results.comparison import Comparison
from rcgrid.results.fit import Fit
from rcgrid.results.formatting.sheet import plain_text
from rcgrid.results.load import load
from rcgrid.study.choice_study import ChoiceStudy
from rcgrid.study.csv_files import write_csv
from rcgrid.study.model_file import ModelFile
from rcgrid.study.report.analysis import Analysis, named_fits
from rcgrid.study.wording import paragraph, reworded

_PREDICTIONS = ["predictions.csv", "shares.csv"]
_MOST_SHARES = 30


@dataclass(frozen=True)
class Output:
    """Where a command writes, and the list that gathers its warnings."""

    out: Path
    overwrite: bool
    warnings: list[str]


@dataclass(frozen=True)
class Reply:
    """What a command has to say: to a person, and to a program."""

    text: str
    json: str


def demo(output: Output) -> Reply:
    text = files("rcgrid.cli").joinpath("demo.toml").read_text(encoding="utf-8")
    return _compare(ModelFile.parse(text, Path("demo.toml")), [], output)


def fit(
    model: Path,
    data: Path | None,
    wanted: str | None,
    replicates: int | None,
    variant: str | None,
    output: Output,
) -> Reply:
    file = ModelFile.read(model).on(data)
    name = file.to_fit(wanted, variant)[0]

    def estimate(study: ChoiceStudy) -> dict[str, Fit]:
        return {name: study.fit(wanted, variant=variant, bootstrap=replicates, progress=True)}

    return _analyse(output, file, f"Fitting {name}", estimate)


def compare(model: Path, data: Path | None, wanted: Sequence[str], output: Output) -> Reply:
    return _compare(ModelFile.read(model).on(data), wanted, output)


def _compare(file: ModelFile, wanted: Sequence[str], output: Output) -> Reply:
    names = [name for _, own in read_candidates(*file.to_compare(wanted)).values() for name in own]
    folds, hold_out = file.compare_arguments["folds"], file.compare_arguments["hold_out"]
    again = f"in {folds} folds" if isinstance(hold_out, str) else "on the earlier cases"
    stage = f"Fitting {', '.join(names)} on all the data, and {again}"
    return _analyse(output, file, stage, lambda study: study.compare(wanted, progress=True))


def predict(
    saved: Path,
    data: Path | None,
    model: Path | None,
    wanted: str | None,
    output: Output,
    *,
    filtered: bool,
) -> Reply:
    fits = _saved_fits(saved, wanted)
    file = ModelFile.saved_in(saved) if model is None else ModelFile.read(model).on(data)
    inputs = [saved, data or file.data_file]
    with results_folder(output.out, _PREDICTIONS, inputs, output.overwrite) as folder:
        loaded = ChoiceStudy(file, saved).prepared(fits, data, filtered=filtered)
        _announce("Predicting")
        table = pd.DataFrame({name: fit.predict(loaded.data) for name, fit in fits.items()})
        taken = [str(name) for name in table.index.names]
        table.columns = [free_name(name, taken) for name in table.columns]
        write_csv(table.reset_index(), folder / "predictions.csv")
        shares = pd.DataFrame({name: fit.market_shares(loaded.data) for name, fit in fits.items()})
        listed = shares.reset_index(names=free_name("alternative", fits))
        write_csv(listed, folder / "shares.csv")
    parts = [data_text(loaded), f"Predicted shares\n{table_text(shares.head(_MOST_SHARES))}"]
    if len(shares) > _MOST_SHARES:
        parts[-1] += f"\n... and {len(shares) - _MOST_SHARES:,} more"
    record = {"data": data_record(loaded), "shares": records(listed), "warnings": output.warnings}
    return Reply(_closing(parts, output, _PREDICTIONS), as_json(record | {"files": _PREDICTIONS}))


def _analyse(
    output: Output,
    file: ModelFile,
    stage: str,
    estimate: Callable[[ChoiceStudy], Comparison | dict[str, Fit]],
) -> Reply:
    from rcgrid.cli import results  # It loads Matplotlib, which the other commands do without.

    study, names, inputs = ChoiceStudy(file), results.file_names(file), [file.path, file.data_file]
    with results_folder(output.out, names, inputs, output.overwrite, results.OPTIONAL) as folder:
        loaded = study.loaded
        _announce(stage)
        result = estimate(study)
        _announce("Writing the results")
        fits, comparison = named_fits(result), result if isinstance(result, Comparison) else None
        saved = folder / ("fit.nc" if comparison is None else "comparison.nc")
        study.save(comparison or next(iter(fits.values())), saved)
        analysis = Analysis(loaded, fits, comparison, file.report, file.scenarios, file, reworded)
        with _keeping(saved, output.out):
            written, record = results.write_results(analysis, folder, names, output.warnings)
    return Reply(_closing(results.summary(analysis), output, written), record)


@contextmanager
def _keeping(saved: Path, out: Path) -> Iterator[None]:
    """If what follows a fit fails, move its file to ``out``, and add that to the error."""
    try:
        yield
    except Exception as error:
        # Under its usual name it would replace an earlier fit, or pass for that of earlier tables.
        kept = out / f"{saved.stem}-{secrets.token_hex(4)}{saved.suffix}"
        with suppress(OSError):
            saved.rename(kept)
            error.add_note(
                f"The fitting had finished, and its result is saved as {kept}, for rcgrid predict "
                "and rc.load. The tables and the report were not written, and any earlier results "
                "are unchanged."
            )
        raise


def _saved_fits(saved: Path, wanted: str | None) -> Mapping[str, Fit]:
    """The fits to predict with, by the name of their column."""
    found = load(saved)
    if not isinstance(found, Comparison):
        if wanted is not None:
            raise SpecificationError(
                f"{saved} holds one fit, so there is none to pick. Leave out --estimator."
            )
        return {"probability": found}
    if wanted is None:
        return found.fits
    if wanted not in found.fits:
        raise SpecificationError(f"{saved} has no fit {wanted!r}. {suggest(wanted, found.fits)}")
    return {"probability": found.fits[wanted]}


def _announce(stage: str) -> None:
    if on_terminal():
        sys.stderr.write(f"{plain_text(stage)}...\n")


def _closing(parts: list[str], output: Output, written: Sequence[str]) -> str:
    return "\n\n".join([*parts, paragraph(f"Saved in {output.out}: {', '.join(written)}")])
