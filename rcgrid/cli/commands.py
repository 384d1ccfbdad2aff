"""What the commands do, from files to files."""

import json
import secrets
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from importlib.resources import files
from pathlib import Path
from typing import Any

import pandas as pd

import rcgrid
from rcgrid._progress import on_terminal
from rcgrid.cli.analysis import OPTIONAL_TABLES, TABLES, Analysis, optional_tables, records
from rcgrid.cli.checks import check_report, check_tests
from rcgrid.cli.folder import RECORD, results_folder, write_csv
from rcgrid.cli.loading import Loaded, load_to_fit, load_to_predict
from rcgrid.cli.model_file import ModelFile
from rcgrid.cli.recipe import attach_recipe, read_recipe
from rcgrid.cli.report.sheets import Sheets, write_for_paper
from rcgrid.cli.report.words import Labels
from rcgrid.cli.residuals import RESIDUALS, residual_table, with_fitted_residuals
from rcgrid.data.table.roles import free_name
from rcgrid.errors import SpecificationError, suggest
from rcgrid.evaluation.compare import Estimators, Models, read_entrants
from rcgrid.evaluation.first_stages import require_residual
from rcgrid.postestimation.intervals import percent
from rcgrid.results.comparison import Comparison
from rcgrid.results.fit import Fit
from rcgrid.results.publishing import markup
from rcgrid.results.summary import cell_text, plain_text
from rcgrid.spec.model import Model
from rcgrid.spec.terms import Terms
from rcgrid.study.wording import paragraph, reworded

_RESULTS = [
    "report.html",
    "fit.nc",
    "comparison.nc",
    "distributions.png",
    RECORD,
    RESIDUALS,
    *(f"{name}.csv" for name in TABLES),
]
_FOR_PAPER = {"word": "tables.docx", "latex": "tables.tex", "markdown": "tables.md"}
_FOR_PAPER["html"] = "tables.html"
_OPTIONAL = [*(f"{name}.csv" for name in OPTIONAL_TABLES), *_FOR_PAPER.values()]
_PREDICTIONS = ["predictions.csv", "shares.csv"]
_MOST_SHARES = 30


@dataclass(frozen=True)
class Run:
    """Where a command writes, and the list that gathers its warnings."""

    out: Path
    overwrite: bool
    warnings: list[str]


@dataclass(frozen=True)
class Reply:
    """What a command has to say: to a person, and to a program."""

    text: str
    json: str


def demo(run: Run) -> Reply:
    text = files("rcgrid.cli").joinpath("demo.toml").read_text(encoding="utf-8")
    return compare(run, ModelFile.parse(text, Path("demo.toml")), None, [])


def fit(
    run: Run,
    file: ModelFile,
    data: Path | None,
    wanted: str | None,
    replicates: int | None,
    variant: str | None = None,
) -> Reply:
    model = file.model(variant)
    own = file.variants[variant or next(iter(file.variants))].estimators
    wanted = wanted or next(iter(own), None)
    if wanted is None and not file.sections.estimators:
        wanted = "elastic_net" if model.random else "logit"
    name, estimator = next(iter(file.estimators([] if wanted is None else [wanted]).items()))

    def estimate(loaded: Loaded) -> Analysis:
        _announce(f"Fitting {name}")
        if replicates is None:
            fitted = estimator.fit(model, loaded.data)
        else:
            shared = file.sections.compare
            fitted = rcgrid.bootstrap(
                *(estimator, model, loaded.data, replicates, shared.seed, shared.workers),
                first_stage=loaded.first_stage,
            )
        return Analysis(file=file, loaded=loaded, fits={name: fitted})

    return _analyse(run, file, data, [model], estimate)


def compare(run: Run, file: ModelFile, data: Path | None, wanted: Sequence[str]) -> Reply:
    how, (models, estimators) = file.sections.compare, _entrants(file, wanted)
    entrants = read_entrants(models, estimators).values()
    names = [name for _, own in entrants for name in own]
    if not wanted:
        check_tests(file, names)

    def estimate(loaded: Loaded) -> Analysis:
        again = f"in {how.folds} folds" if isinstance(how.hold_out, str) else "on the earlier cases"
        _announce(f"Fitting {', '.join(names)} on all the data, and {again}")
        comparison = rcgrid.compare(
            models,
            loaded.data,
            estimators,
            hold_out=how.hold_out,
            folds=how.folds,
            seed=how.seed,
            workers=how.workers,
        )
        return Analysis(file=file, loaded=loaded, fits=comparison.fits, comparison=comparison)

    return _analyse(run, file, data, [model for model, _ in entrants], estimate)


def _entrants(file: ModelFile, wanted: Sequence[str]) -> tuple[Model | Models, Estimators | None]:
    """The arguments of ``compare``. What the command names overrides a variant's own estimators."""
    if not file.sections.models:
        return file.model(), file.estimators(wanted)
    models: Models = {
        name: (file.model(name), file.estimators(each.estimators))
        if each.estimators and not wanted
        else file.model(name)
        for name, each in file.variants.items()
    }
    return models, file.estimators(wanted) if wanted or file.sections.estimators else None


def predict(
    run: Run,
    saved: Path,
    data: Path | None,
    file: ModelFile | None,
    wanted: str | None,
    *,
    filtered: bool,
) -> Reply:
    fits = _saved_fits(saved, wanted)
    is_given = file is not None
    file, own_data = read_recipe(saved) if file is None else (file, file.data_file)
    data = data or own_data
    columns = {column for fit in fits.values() for column in fit.core.terms.columns}
    is_own = is_given or (data and data.resolve()) == own_data
    with results_folder(run.out, _PREDICTIONS, [saved, data], run.overwrite) as folder:
        loaded = load_to_predict(file, data, columns, filtered=filtered, is_own=is_own)
        if (control := file.sections.control_function) is not None:
            completed = with_fitted_residuals(
                loaded.data,
                control.residual,
                saved.with_name(RESIDUALS),
                is_own=is_own,
            )
            loaded = replace(loaded, data=completed)
        _announce("Predicting")
        table = pd.DataFrame({name: fit.predict(loaded.data) for name, fit in fits.items()})
        taken = [str(name) for name in table.index.names]
        table.columns = [free_name(name, taken) for name in table.columns]
        write_csv(table.reset_index(), folder / "predictions.csv")
        shares = pd.DataFrame({name: fit.market_shares(loaded.data) for name, fit in fits.items()})
        listed = shares.reset_index(names=free_name("alternative", fits))
        write_csv(listed, folder / "shares.csv")
    parts = [_facts(loaded), f"Predicted shares\n{_grid(shares.head(_MOST_SHARES))}"]
    if len(shares) > _MOST_SHARES:
        parts[-1] += f"\n... and {len(shares) - _MOST_SHARES:,} more"
    record = {"data": loaded.record(), "shares": records(listed), "warnings": run.warnings}
    return Reply(_closing(parts, run, _PREDICTIONS), _json(record | {"files": _PREDICTIONS}))


def _analyse(
    run: Run,
    file: ModelFile,
    data: Path | None,
    models: list[Model],
    estimate: Callable[[Loaded], Analysis],
) -> Reply:
    data, report = data or file.data_file, file.sections.report
    formats = {name: x for name, x in _FOR_PAPER.items() if name in report.tables}
    results = [*_RESULTS, *(f"{name}.csv" for name in optional_tables(file)), *formats.values()]
    with results_folder(run.out, results, [file.path, data], run.overwrite, _OPTIONAL) as folder:
        loaded = load_to_fit(file, data)
        terms, stage = [Terms.learn(model, loaded.data) for model in models], loaded.first_stage
        check_report(file, terms, loaded.data)
        if stage is not None:
            require_residual(stage.residual, max(terms, key=lambda x: stage.residual in x.columns))
            write_csv(residual_table(loaded.data, stage), folder / RESIDUALS)
        analysis = estimate(loaded)
        _announce("Writing the results")
        saved = folder / ("fit.nc" if analysis.comparison is None else "comparison.nc")
        (analysis.comparison or next(iter(analysis.fits.values()))).save(saved)
        attach_recipe(saved, file, data)
        with _keeping(saved, run.out):
            for name, table in analysis.tables.items():
                if f"{name}.csv" in results:
                    write_csv(table, folder / f"{name}.csv")
            if formats:
                sheets = list(Sheets(analysis, Labels(report.labels)).for_paper())
                write_for_paper(sheets, {name: folder / x for name, x in formats.items()})
            _write_pictures(analysis, folder, run.warnings)
            written = [name for name in results if name == RECORD or (folder / name).exists()]
            record = _json(analysis.record(run.warnings, written))
            (folder / RECORD).write_text(f"{record}\n", encoding="utf-8")
    return Reply(_closing([_facts(loaded), *_findings(analysis)], run, written), record)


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


def _write_pictures(analysis: Analysis, folder: Path, warnings: list[str]) -> None:
    import matplotlib

    # No window may open, whatever the user's own default is.
    matplotlib.use("agg")
    from rcgrid.cli.report.figures import save_distributions
    from rcgrid.cli.report.page import render_report

    if analysis.random:
        save_distributions(analysis, folder / "distributions.png")
    page = render_report(analysis, warnings)
    (folder / "report.html").write_text(page, encoding="utf-8", errors="backslashreplace")


def _saved_fits(saved: Path, wanted: str | None) -> Mapping[str, Fit]:
    """The fits to predict with, by the name of their column."""
    found = rcgrid.load(saved)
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


def _facts(loaded: Loaded) -> str:
    facts = loaded.facts()
    width = max(map(len, facts))
    return "\n".join(["Data", *(f"  {k:<{width}}  {plain_text(v)}" for k, v in facts.items())])


def _findings(analysis: Analysis) -> list[str]:
    """The summaries without their warnings, which come together at the end."""
    comparison, profiles, report = analysis.comparison, [], analysis.file.sections.report
    sheets = Sheets(analysis, Labels(report.labels))
    asked = [
        sheets.listed_wtp() or sheets.wtp(),
        *map(sheets.scenario, analysis.implications.scenarios),
    ]
    answers = [markup.text(sheet) for sheet in (*asked, sheets.tests()) if sheet is not None]
    if (table := analysis.tables.get("profile")) is not None:
        shown = table.set_index(table["estimator"] + ": " + table["quantity"]).iloc[:, 2:]
        profiles = [
            f"Means over people, with {percent(report.prob)} profile intervals\n{_grid(shown)}"
        ]
    if comparison is None:
        (fitted,) = analysis.fits.values()
        return [reworded(replace(fitted, warnings=()).summary(report.prob)), *profiles, *answers]
    moments = analysis.moments()
    moments.insert(1, "converged", ["yes" if f.converged else "NO" for f in analysis.fits.values()])
    title = f"Held-out log density (elpd; higher is better)\nHeld out: {comparison.held_out}"
    return [
        f"Fitted on all the data\n{_grid(moments.T if len(analysis.random) > 2 else moments)}",
        f"{title}\n{_grid(comparison.summary().table)}",
        paragraph(comparison.verdict),
        *(
            paragraph(f"{name} has {fit.details['edges']}.")
            for name, fit in analysis.fits.items()
            if "edges" in fit.details
        ),
        *profiles,
        *answers,
    ]


def _grid(table: pd.DataFrame) -> str:
    shown = table.map(cell_text).rename(index=plain_text, columns=plain_text).rename_axis(None)
    return str(shown.to_string(col_space=9))


def _closing(parts: list[str], run: Run, written: Sequence[str]) -> str:
    return "\n\n".join([*parts, paragraph(f"Saved in {run.out}: {', '.join(written)}")])


def _json(record: Mapping[str, Any]) -> str:
    return json.dumps(record, indent=2, allow_nan=False, default=str)
