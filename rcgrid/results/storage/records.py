"""A fit or a comparison as a record of format 1, and back.

Every file ever written must stay readable, so a key is never renamed or given a new meaning. A new
key must be optional; any other change needs a new format number.
"""

from dataclasses import dataclass

import numpy as np

from rcgrid.errors import SpecificationError
from rcgrid.results.comparison import Comparison
from rcgrid.results.distribution import Distribution
from rcgrid.results.draws import Draws, MovedNodes
from rcgrid.results.fit import Fit, Tuning
from rcgrid.results.storage.arrays import Reader, Record, Writer
from rcgrid.results.storage.labels import decode, encode, encode_or_text
from rcgrid.spec.kernel import Kernel
from rcgrid.spec.kernels import AbsentKernel, BinaryProbit, FunctionKernel, Logit
from rcgrid.spec.model import Model
from rcgrid.spec.terms import Term, Terms

_BUILT_IN: dict[str, type[Kernel]] = {"logit": Logit, "binary_probit": BinaryProbit}


@dataclass(frozen=True, repr=False)
class _LeftBehind(AbsentKernel):
    """A user's own kernel that was not passed to ``load``. Saved again, it is still theirs."""

    called: str


def write_comparison(comparison: Comparison, writer: Writer) -> Record:
    return {
        "table": writer.frame("table", comparison.table),
        "pointwise": writer.dataset(
            "pointwise", comparison.pointwise.to_dataset(name="log_density")
        ),
        "fits": [[name, write_fit(fit, writer)] for name, fit in comparison.fits.items()],
        "folds": int(comparison.folds),
        "warnings": list(comparison.warnings),
    }


def read_comparison(record: Record, reader: Reader, kernel: Kernel | None) -> Comparison:
    _check_kernel([fit for _, fit in record["fits"]], kernel)
    pointwise = reader.dataset(record["pointwise"])
    assert pointwise is not None
    return Comparison(
        table=reader.frame(record["table"]),
        pointwise=pointwise["log_density"],
        fits={name: _read_fit(fit, reader, kernel) for name, fit in record["fits"]},
        folds=record["folds"],
        warnings=tuple(record["warnings"]),
    )


def write_fit(fit: Fit, writer: Writer) -> Record:
    tuning = None
    if fit.tuning is not None:
        tuning = {
            "penalty": encode(float(fit.tuning.penalty)),
            "criterion": fit.tuning.criterion,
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
        "terms": _write_terms(fit._terms),
        "points": writer.array("points", fit.distribution._points),
        "weights": writer.array("weights", fit.distribution._weights),
        "moved_nodes": _write_moved(fit.distribution._source, writer),
        "fixed": writer.array("fixed", fit._fixed),
        "draws": _write_draws(fit._draws, writer),
        "parameters": writer.frame("parameters", fit.parameters),
        "tuning": tuning,
        "sample_stats": writer.dataset("sample_stats", fit._sample_stats),
    }


def read_fit(record: Record, reader: Reader, kernel: Kernel | None) -> Fit:
    _check_kernel([record], kernel)
    return _read_fit(record, reader, kernel)


def _read_fit(record: Record, reader: Reader, kernel: Kernel | None) -> Fit:
    terms = _read_terms(record["terms"], kernel)
    points = reader.floats(record["points"], -1, len(terms.random))
    weights = reader.floats(record["weights"], len(points))
    draws = _read_draws(record["draws"], reader, terms, len(points))
    source = _read_moved(record.get("moved_nodes"), reader, 1, *points.shape)
    if "moved_nodes" not in record and isinstance(draws.points, MovedNodes):
        source = draws.points.onto(points[None])
    tuning = record["tuning"]
    if tuning is not None:
        curve = reader.dataset(tuning["curve"])
        tuning = Tuning(
            penalty=decode(tuning["penalty"]), criterion=tuning["criterion"], curve=curve
        )
    return Fit(
        estimator=record["estimator"],
        distribution=Distribution(terms.random_names, points, weights, draws, source),
        log_likelihood=decode(record["log_likelihood"]),
        n_cases=record["n_cases"],
        n_people=record["n_people"],
        converged=record["converged"],
        warnings=tuple(record["warnings"]),
        details=record["details"],
        parameters=reader.frame(record["parameters"]),
        tuning=tuning,
        _terms=terms,
        _fixed=reader.floats(record["fixed"], len(terms.fixed)),
        _sample_stats=reader.dataset(record["sample_stats"]),
    )


def _write_draws(draws: Draws, writer: Writer) -> Record:
    points, moved = draws.points, None
    if isinstance(points, MovedNodes):
        points, moved = None, _write_moved(points, writer)
    return {
        "kind": draws.kind,
        "shape": [int(length) for length in draws.shape],
        "weights": writer.array("draw_weights", draws.weights),
        "points": writer.array("draw_points", points),
        "moved_nodes": moved,
        "fixed": writer.array("draw_fixed", draws.fixed),
    }


def _write_moved(moved: MovedNodes | None, writer: Writer) -> Record | None:
    if moved is None:
        return None
    parts = ("nodes", "means", "factors", "signs")
    return {part: writer.array(part, getattr(moved, part)) for part in parts}


def _read_moved(
    record: Record | None, reader: Reader, size: int, n_points: int, n_random: int
) -> MovedNodes | None:
    if record is None:
        return None
    return MovedNodes(
        nodes=reader.floats(record["nodes"], n_points, n_random),
        means=reader.floats(record["means"], size, n_random),
        factors=reader.floats(record["factors"], size, n_random, n_random),
        signs=reader.floats(record["signs"], n_random),
    )


def _read_draws(record: Record, reader: Reader, terms: Terms, n_points: int) -> Draws:
    chains, length = record["shape"]
    size, n_random = chains * length, len(terms.random)
    points: np.ndarray | MovedNodes | None
    points = _read_moved(record["moved_nodes"], reader, size, -1, n_random)
    if points is None and record["points"]:
        points = reader.floats(record["points"], size, -1, n_random)
    # Draws that bring their own points may have their own number of them.
    n_points = n_points if points is None else len(points[0])
    weights, fixed = record["weights"], record["fixed"]
    return Draws(
        kind=record["kind"],
        shape=(chains, length),
        weights=reader.floats(weights, size, n_points) if weights else None,
        points=points,
        fixed=reader.floats(fixed, size, len(terms.fixed)) if fixed else None,
    )


def _write_terms(terms: Terms) -> Record:
    def listed(part: tuple[Term, ...]) -> list[Record]:
        keys = ("name", "column", "level", "alternative")
        return [{key: encode(getattr(term, key)) for key in keys} for term in part]

    model = terms.model
    optional = {
        "opt_out": encode(terms.opt_out),
        "untaken": listed(terms.untaken),
        "codes": list(map(encode_or_text, terms.codes)),
    }
    return {
        "model": {
            "random": list(model.random),
            "fixed": list(model.fixed),
            "by_alternative": list(model.by_alternative),
            "constants": bool(model.constants),
            "base": encode(model.base),
        },
        "kernel": _write_kernel(terms.kernel),
        "random": listed(terms.random),
        "fixed": listed(terms.fixed),
        "levels": {column: list(map(encode, levels)) for column, levels in terms.levels.items()},
        "alternatives": list(map(encode, terms.alternatives)),
        "outside_good": bool(terms.outside_good),
        **{key: value for key, value in optional.items() if value not in (None, [])},
    }


def _read_terms(record: Record, kernel: Kernel | None) -> Terms:
    def listed(part: list[Record]) -> tuple[Term, ...]:
        return tuple(
            Term(term["name"], term["column"], decode(term["level"]), decode(term["alternative"]))
            for term in part
        )

    model, is_own = record["model"], record["kernel"]["kind"] == "own"
    return Terms(
        model=Model(
            random=model["random"],
            fixed=model["fixed"],
            by_alternative=model["by_alternative"],
            constants=model["constants"],
            base=decode(model["base"]),
            kernel=_read_kernel(record["kernel"], kernel),
        ),
        random=listed(record["random"]),
        fixed=listed(record["fixed"]),
        levels={column: tuple(map(decode, levels)) for column, levels in record["levels"].items()},
        alternatives=tuple(map(decode, record["alternatives"])),
        outside_good=record["outside_good"],
        opt_out=decode(record.get("opt_out")),
        untaken=listed(record.get("untaken", [])),
        codes=tuple(map(decode, record.get("codes", record["alternatives"] if is_own else []))),
    )


def _write_kernel(kernel: Kernel) -> Record:
    for name, kind in _BUILT_IN.items():
        if type(kernel) is kind:
            return {"kind": name}
    if isinstance(kernel, _LeftBehind):
        return {"kind": "own", "name": kernel.called}
    if isinstance(kernel, AbsentKernel):
        return {"kind": "none", "reason": kernel.reason}
    # Only the name is kept: a kernel's repr may spell out data that it holds.
    own = kernel.function if isinstance(kernel, FunctionKernel) else kernel
    return {"kind": "own", "name": str(getattr(own, "__name__", type(own).__name__))}


def _read_kernel(record: Record, given: Kernel | None) -> Kernel:
    if record["kind"] == "none":
        return AbsentKernel(record["reason"])
    if record["kind"] != "own":
        return _BUILT_IN[record["kind"]]()
    if given is not None:
        return given
    reason = (
        f"This fit used a kernel of your own ({record['name']!r}), and a file holds no code. Load "
        "it with rc.load(path, kernel=...), passing the kernel that the model had."
    )
    return _LeftBehind(reason, record["name"])


def _check_kernel(fits: list[Record], given: Kernel | None) -> None:
    """Refuse a kernel that nothing in the file would use, since ignoring it would mislead."""
    kinds = {fit["terms"]["kernel"]["kind"] for fit in fits}
    if given is not None and kinds.isdisjoint({"own", _write_kernel(given)["kind"]}):
        raise SpecificationError(
            f"kernel= is for a fit that used a kernel of your own, and this file's kernel is "
            f"{' and '.join(sorted(kinds))!r}. Load it without kernel=."
        )
