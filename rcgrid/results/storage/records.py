"""A fit or a comparison as a record of format 1, and back.

Every file ever written must stay readable, so a key is never renamed or given a new meaning. A new
key must be optional; any other change needs a new format number.
"""

from dataclasses import asdict
from typing import Any

from rcgrid.results.record import ComparisonRecord, FitRecord
from rcgrid.results.storage.arrays import Record, Writer, encode
from rcgrid.results.storage.tastes import write_tastes
from rcgrid.results.storage.terms import write_terms


def write_comparison(comparison: ComparisonRecord[Any], writer: Writer) -> Record:
    return {
        "table": writer.frame("table", comparison.table),
        "pointwise": writer.dataset(
            "pointwise", comparison.pointwise.to_dataset(name="log_density")
        ),
        "fits": [[name, write_fit(fit, writer)] for name, fit in comparison.fits.items()],
        "folds": int(comparison.folds),
        "warnings": list(comparison.warnings),
        "hold_out": comparison.hold_out,
        "n_held_out_cases": comparison.n_held_out_cases,
    }


def write_fit(fit: FitRecord, writer: Writer) -> Record:
    tuning = None
    if fit.tuning is not None:
        tuning = {
            "penalty": encode(float(fit.tuning.penalty)),
            "criterion": fit.tuning.criterion,
            "loss": fit.tuning.loss,
            "curve": writer.dataset("tuning", fit.tuning.curve),
        }
    return {
        "estimator": fit.estimator,
        "log_likelihood": encode(float(fit.log_likelihood)),
        "n_cases": int(fit.n_cases),
        "n_people": int(fit.n_people),
        "converged": bool(fit.converged),
        "warnings": list(fit.warnings),
        "details": {str(name): str(value) for name, value in fit.details.items()},
        "terms": write_terms(fit.core.terms),
        **write_tastes(fit.core.tastes, writer),
        "diagnostics": {k: encode(v) for k, v in asdict(fit.diagnostics).items() if v is not None},
        "parameters": writer.frame("parameters", fit.parameters),
        "covariances": {k: writer.array("covariance", v) for k, v in fit.covariances.items()},
        "sample": fit.sample and {k: encode(v) for k, v in asdict(fit.sample).items()},
        "selection": writer.frame("selection", fit.selection),
        "tuning": tuning,
        "sample_stats": writer.dataset("sample_stats", fit.sample_stats),
    }
