"""A model's terms and its kernel, as records."""

from dataclasses import dataclass

from rcgrid.errors import SpecificationError
from rcgrid.results.storage.arrays import Record, decode, encode, encode_or_text
from rcgrid.spec.formulas.expansion import Term
from rcgrid.spec.formulas.term import Factor
from rcgrid.spec.kernels.base import Kernel
from rcgrid.spec.kernels.built_in import AbsentKernel, BinaryProbit, FunctionKernel, as_kernel
from rcgrid.spec.kernels.logit import Logit
from rcgrid.spec.kernels.nested import NestedLogit
from rcgrid.spec.model import Model
from rcgrid.spec.terms import Terms
from rcgrid.spec.traits import Traits

_BUILT_IN: dict[str, type[Kernel]] = {"logit": Logit, "binary_probit": BinaryProbit}


@dataclass(frozen=True, repr=False)
class _LeftBehind(AbsentKernel):
    """A user's own kernel that was not passed to ``load``. Saved again, it is still theirs."""

    called: str


def write_terms(terms: Terms) -> Record:
    def listed(part: tuple[Term, ...]) -> list[Record]:
        return list(map(_write_term, part))

    model, absent = terms.model, terms.absent
    optional = {
        "opt_out": encode(terms.opt_out),
        "untaken": listed(terms.untaken),
        "references": [[name, encode(level)] for name, level in terms.references.items()],
        "codes": list(map(encode_or_text, terms.codes)),
        "traits": listed(terms.traits.terms),
        "offset": listed(() if terms.offset is None else (terms.offset,)),
        "wtp_space": model.wtp_space,
        "parameters": list(map(list, terms.parameters)),
        "centres": list(terms.traits.centres),
        "shifts": list(map(list, terms.traits.shifts)),
        "ranges": [[name, *ends] for name, ends in terms.ranges.items()],
        "absent": None
        if absent is None
        else {k: [*map(encode_or_text, absent[k])] for k in absent},
        "blank": list(terms.blank),
        "residuals": list(terms.residuals),
        "kernel_columns": list(terms.kernel_columns),
    }
    return {
        "model": {
            "random": list(model.random),
            "fixed": list(model.fixed),
            "by_alternative": list(model.by_alternative),
            "constants": bool(model.constants),
            "base": encode(model.base),
            "traits": model.traits,
            "reference": {name: encode(level) for name, level in (model.reference or {}).items()},
            "coding": model.coding,
        },
        "kernel": _write_kernel(as_kernel(model.kernel)),
        "random": listed(terms.random),
        "fixed": listed(terms.fixed),
        "levels": {column: list(map(encode, levels)) for column, levels in terms.levels.items()},
        "alternatives": list(map(encode, terms.alternatives)),
        "outside_good": bool(terms.outside_good),
        **{key: value for key, value in optional.items() if value not in (None, [])},
    }


def read_terms(record: Record, kernel: Kernel | None) -> Terms:
    def listed(part: list[Record]) -> tuple[Term, ...]:
        return tuple(map(_read_term, part))

    model, is_own = record["model"], record["kernel"]["kind"] == "own"
    offset = next(iter(listed(record.get("offset", []))), None)
    parameters = tuple((str(name), float(start)) for name, start in record.get("parameters", []))
    absent = record.get("absent")
    return Terms(
        model=Model(
            random=model["random"],
            fixed=model["fixed"],
            by_alternative=model["by_alternative"],
            constants=model["constants"],
            base=decode(model["base"]),
            reference={name: decode(level) for name, level in model.get("reference", {}).items()},
            coding=model.get("coding", "dummy"),
            traits=model.get("traits", ()),
            offset=None if offset is None else offset.name,
            wtp_space=record.get("wtp_space"),
            kernel=_read_kernel(record["kernel"], kernel, parameters),
        ),
        random=listed(record["random"]),
        fixed=listed(record["fixed"]),
        levels={column: tuple(map(decode, levels)) for column, levels in record["levels"].items()},
        alternatives=tuple(map(decode, record["alternatives"])),
        outside_good=record["outside_good"],
        references={name: decode(level) for name, level in record.get("references", [])},
        opt_out=decode(record.get("opt_out")),
        untaken=listed(record.get("untaken", [])),
        offset=offset,
        parameters=parameters,
        ranges={name: (low, high) for name, low, high in record.get("ranges", [])},
        absent=absent and {name: tuple(map(decode, labels)) for name, labels in absent.items()},
        blank=tuple(record.get("blank", [])),
        residuals=tuple(record.get("residuals", [])),
        kernel_columns=tuple(record.get("kernel_columns", [])),
        traits=Traits(
            terms=listed(record.get("traits", [])),
            centres=tuple(record.get("centres", [])),
            shifts=tuple(map(tuple, record.get("shifts", []))),
        ),
        codes=tuple(map(decode, record.get("codes", record["alternatives"] if is_own else []))),
    )


def _write_term(term: Term) -> Record:
    def write(item: Term | Factor, *keys: str) -> Record:
        return {key: encode(getattr(item, key)) for key in keys}

    parts = [write(each, "source", "is_expression", "level", "against") for each in term.parts]
    return write(term, "name", "column", "level", "alternative") | (
        {"parts": parts} if parts else {}
    )


def _read_term(record: Record) -> Term:
    parts = tuple(
        Factor(str(p["source"]), bool(p["is_expression"]), decode(p["level"]), decode(p["against"]))
        for p in record.get("parts", [])
    )
    level, alternative = decode(record["level"]), decode(record["alternative"])
    return Term(record["name"], record["column"], level, alternative, parts)


def _write_kernel(kernel: Kernel) -> Record:
    for name, kind in _BUILT_IN.items():
        if type(kernel) is kind:
            return {"kind": name}
    if type(kernel) is NestedLogit:
        nests = [[name, list(map(encode_or_text, each))] for name, each in kernel.nests.items()]
        return {"kind": "nested_logit", "nests": nests, "shared": bool(kernel.shared)}
    if isinstance(kernel, _LeftBehind):
        return {"kind": "own", "name": kernel.called}
    if isinstance(kernel, AbsentKernel):
        return {"kind": "none", "reason": kernel.reason}
    # Only the name is kept: a kernel's repr may spell out data that it holds.
    own = kernel.function if isinstance(kernel, FunctionKernel) else kernel
    return {"kind": "own", "name": str(getattr(own, "__name__", type(own).__name__))}


def _read_kernel(
    record: Record, given: Kernel | None, parameters: tuple[tuple[str, float], ...]
) -> Kernel:
    if record["kind"] == "nested_logit":
        nests = {name: list(map(decode, members)) for name, members in record["nests"]}
        return NestedLogit(nests, shared=record["shared"])
    if record["kind"] == "none":
        return AbsentKernel(record["reason"])
    if record["kind"] != "own":
        return _BUILT_IN[record["kind"]]()
    if given is not None:
        if {*given.own_parameters} != {name for name, _ in parameters}:
            raise SpecificationError(
                f"This fit's kernel had the parameters {[name for name, _ in parameters]}, but "
                f"{given!r} has {list(given.own_parameters)}. Pass the kernel that the model had."
            )
        return given
    reason = (
        f"This fit used a kernel of your own ({record['name']!r}), and a file holds no code. Load "
        "it with rc.load(path, kernel=...), passing the kernel that the model had."
    )
    return _LeftBehind(reason, record["name"])


def check_kernel(fits: list[Record], given: Kernel | None) -> None:
    """Refuse a kernel that nothing in the file would use, since ignoring it would mislead."""
    kinds = {fit["terms"]["kernel"]["kind"] for fit in fits}
    if given is not None and kinds.isdisjoint({"own", _write_kernel(given)["kind"]}):
        raise SpecificationError(
            f"kernel= is for a fit that used a kernel of your own, and this file's kernel is "
            f"{' and '.join(sorted(kinds))!r}. Load it without kernel=."
        )
