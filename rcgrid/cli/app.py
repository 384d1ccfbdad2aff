"""The commands' arguments, and the edge where every failure becomes one message."""

import io
import os
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import Annotated, NoReturn

import typer

from rcgrid import __version__, _startup
from rcgrid.cli import commands
from rcgrid.cli.commands import Output, Reply
from rcgrid.errors import RcgridError
from rcgrid.estimators.registry import METHODS
from rcgrid.study.wording import collected_warnings, paragraph, reworded

app = typer.Typer(
    help="The distribution of tastes in discrete choice, without assuming that it is normal.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

_RESULTS = Path("rcgrid-results")
_NAMES = f"a name in the model file, or one of {', '.join(METHODS)}"

ModelPath = Annotated[Path, typer.Argument(metavar="MODEL.toml", help="The model file.")]
Data = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A data file, in place of the model file's.")
]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON alone, in place of the summary.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results in DIR.")]


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"rcgrid {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


@app.command()
def demo(out: Out = Path("rcgrid-demo"), json: Json = False, overwrite: Overwrite = False) -> None:
    """Compare four estimators on the bundled ModeCanada data."""
    _run(commands.demo, out, overwrite, json)


@app.command()
def fit(
    model: ModelPath,
    data: Data = None,
    estimator: Annotated[
        str | None,
        typer.Option(metavar="NAME", help=f"What to fit: {_NAMES}. By default the file's first."),
    ] = None,
    bootstrap: Annotated[
        int | None, typer.Option(metavar="N", min=2, help="Refit on N resamples, for intervals.")
    ] = None,
    variant: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="One of the file's [models]. By default the first."),
    ] = None,
    out: Out = _RESULTS,
    json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """Fit one estimator; save it, its tables and a report."""
    _run(partial(commands.fit, model, data, estimator, bootstrap, variant), out, overwrite, json)


@app.command()
def compare(
    model: ModelPath,
    data: Data = None,
    estimator: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help=f"Repeat it to pick estimators: {_NAMES}."),
    ] = None,
    out: Out = _RESULTS,
    json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """Fit several estimators, and score them on held-out people or cases."""
    _run(partial(commands.compare, model, data, estimator or []), out, overwrite, json)


@app.command()
def predict(
    saved: Annotated[Path, typer.Argument(metavar="FIT.nc", help="What fit or compare saved.")],
    data: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The cases to predict. By default those fitted."),
    ] = None,
    estimator: Annotated[
        str | None, typer.Option(metavar="NAME", help="One fit of a comparison. By default all.")
    ] = None,
    model: Annotated[
        Path | None,
        typer.Option(metavar="MODEL.toml", help="Prepare the data by this file, not the fit's."),
    ] = None,
    no_filter: Annotated[
        bool, typer.Option("--no-filter", help="Keep the rows that the filter would drop.")
    ] = False,
    out: Out = _RESULTS,
    json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """Predict probabilities and shares from a saved fit."""
    command = partial(commands.predict, saved, data, model, estimator, filtered=not no_filter)
    _run(command, out, overwrite, json)


def _run(command: Callable[[Output], Reply], out: Path, overwrite: bool, as_json: bool) -> None:
    with collected_warnings() as warnings:
        try:
            _startup.finish()
            # Whatever a library prints must not get into the JSON.
            with redirect_stdout(sys.stderr):
                outcome = command(Output(out.expanduser(), overwrite, warnings))
        except KeyboardInterrupt:
            _stop([], _startup.INTERRUPTED, 130)
        except Exception as error:
            if os.environ.get("RCGRID_TRACEBACK"):
                raise
            notes = getattr(error, "__notes__", [])
            _stop(warnings, " ".join([f"Error: {_explain(error)}", *notes]), 1)
    typer.echo(outcome.json if as_json else outcome.text)
    for warning in warnings:
        typer.echo(f"\n{paragraph(f'Warning: {warning}')}", err=True)


def _explain(error: Exception) -> str:
    if isinstance(error, RcgridError):
        return reworded(error)
    if isinstance(error, OSError) and error.strerror:
        place = f" ({error.filename})" if error.filename else ""
        return f"{error.strerror}{place}. Check the path, its permissions and the free space."
    if isinstance(error, MemoryError):
        return "The memory ran out. Use fewer grid points, draws or rows."
    return (
        f"rcgrid failed unexpectedly ({type(error).__name__}: {error}). For the details to "
        "report, set RCGRID_TRACEBACK=1 and run it again."
    )


def _stop(warnings: list[str], message: str, code: int) -> NoReturn:
    # A warning often explains the error that follows it.
    for line in (*("Warning: " + warning for warning in warnings), message):
        typer.echo(paragraph(line), err=True)
    raise typer.Exit(code)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A label that the terminal's encoding lacks must not end a long run.
            stream.reconfigure(errors="backslashreplace")
    app(prog_name="rcgrid")
