"""Reading a saved fit or comparison."""

import os
from collections.abc import Callable
from dataclasses import fields
from typing import cast

from rcgrid.errors import DataError, RcgridError
from rcgrid.numerics.arrays import Floats
from rcgrid.results.comparison import Comparison
from rcgrid.results.diagnostics import FitDiagnostics, Tuning
from rcgrid.results.fit import Fit
from rcgrid.results.formatting.sheet import plain_text
from rcgrid.results.record import Sample
from rcgrid.results.storage.arrays import Reader, Record, decode
from rcgrid.results.storage.files import as_path, open_file, read_header
from rcgrid.results.storage.tastes import read_tastes
from rcgrid.results.storage.terms import check_kernel, read_terms
from rcgrid.spec.kernels.base import Kernel
from rcgrid.spec.kernels.built_in import as_kernel
from rcgrid.spec.model import Model
from rcgrid.tastes.distribution import Distribution

# For files that lack the optional ``grid_points``.
_ALWAYS_ON_A_GRID = ("FKRB", "ElasticNet", "GridLikelihood", "DirichletMixture")


def load(
    path: str | os.PathLike[str], kernel: Kernel | Callable[[Floats, Floats], Floats] | None = None
) -> Fit | Comparison:
    """Read the ``Fit`` or the ``Comparison`` that ``save`` wrote. No code is run.

    Parameters
    ----------
    path
        The file.
    kernel
        The model's kernel, if it was your own. Without it such a fit has its distribution and
        summary, but cannot predict.

    Returns
    -------
    Fit or Comparison
        Whichever was saved.

    Examples
    --------
    >>> data = rc.datasets.mode_canada()
    >>> fit = rc.MultinomialLogit().fit(rc.Model(fixed=["time", "cost"]), data)
    >>> fit.save("fit.nc")
    >>> rc.load("fit.nc").predict(data).equals(fit.predict(data))
    True
    """
    import h5py

    own = None if kernel is None else as_kernel(Model(constants=True, kernel=kernel).kernel)
    source = as_path(path)
    shown = repr(str(source))
    try:
        # Through a Python file, HDF5 takes no lock and keeps no handle after we leave.
        with open_file(source) as stream, h5py.File(stream, "r") as file:
            read = {"fit": read_fit, "comparison": read_comparison}
            header = read_header(file, shown)
            return cast(
                Fit | Comparison, read[header["content"]](header["record"], Reader(file), own)
            )
    except (RcgridError, MemoryError):
        raise
    except Exception as error:  # HDF5 reports damage under many types.
        raise DataError(
            f"{shown} is truncated or damaged ({plain_text(error)}). Copy it again from where it "
            "came from, or fit and save again."
        ) from error


def read_comparison(record: Record, reader: Reader, kernel: Kernel | None) -> Comparison:
    check_kernel([fit for _, fit in record["fits"]], kernel)
    pointwise = reader.dataset(record["pointwise"])
    assert pointwise is not None
    return Comparison(
        table=reader.frame(record["table"]),
        pointwise=pointwise["log_density"],
        fits={name: _read_fit(fit, reader, kernel) for name, fit in record["fits"]},
        folds=record["folds"],
        hold_out=record.get("hold_out", "people"),
        n_held_out_cases=record.get("n_held_out_cases"),
        warnings=tuple(record["warnings"]),
    )


def read_fit(record: Record, reader: Reader, kernel: Kernel | None) -> Fit:
    check_kernel([record], kernel)
    return _read_fit(record, reader, kernel)


def _read_fit(record: Record, reader: Reader, kernel: Kernel | None) -> Fit:
    terms = read_terms(record["terms"], kernel)
    known = {each.name for each in fields(FitDiagnostics)}
    figures = {k: decode(v) for k, v in record.get("diagnostics", {}).items() if k in known}
    tastes = read_tastes(record, reader, terms)
    if record["estimator"] in _ALWAYS_ON_A_GRID:
        figures.setdefault("grid_points", len(tastes.unshifted.points))
    tuning = record["tuning"]
    if tuning is not None:
        curve = reader.dataset(tuning["curve"])
        tuning = Tuning(
            penalty=decode(tuning["penalty"]),
            criterion=tuning["criterion"],
            curve=curve,
            loss=tuning.get("loss", "squares"),
        )
    sample = record.get("sample")
    return Fit(
        estimator=record["estimator"],
        distribution=Distribution.of(tastes),
        log_likelihood=decode(record["log_likelihood"]),
        n_cases=record["n_cases"],
        n_people=record["n_people"],
        converged=record["converged"],
        warnings=tuple(record["warnings"]),
        details=record["details"],
        parameters=reader.frame(record["parameters"]),
        selection=reader.frame(record.get("selection")),
        tuning=tuning,
        _terms=terms,
        _covariances={
            column: reader.floats(each, *[len(record["parameters"]["index"])] * 2)
            for column, each in record.get("covariances", {}).items()
            if record["parameters"]
        },
        _sample=sample and Sample(*(decode(sample[each.name]) for each in fields(Sample))),
        diagnostics=FitDiagnostics(**figures),
        sample_stats=reader.dataset(record["sample_stats"]),
    )
