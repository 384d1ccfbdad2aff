"""The model of a model file, and any variants of it that are to be compared."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from rcgrid.cli.sections import Names, check_keys, check_value, listed, read_section, setting_names
from rcgrid.errors import SpecificationError
from rcgrid.spec.kernels.base import Kernel
from rcgrid.spec.kernels.built_in import BinaryProbit
from rcgrid.spec.kernels.logit import Logit
from rcgrid.spec.kernels.nested import NestedLogit
from rcgrid.spec.model import Model


@dataclass(frozen=True, kw_only=True)
class ModelSection:
    random: Names = field(default_factory=list)
    fixed: Names = field(default_factory=list)
    by_alternative: Names = field(default_factory=list)
    constants: bool = False
    base: Hashable | None = None
    traits: Names | Mapping[str, Names] = field(default_factory=list)
    reference: Mapping[str, Hashable] = field(default_factory=dict)
    coding: Literal["dummy", "effects"] = "dummy"
    offset: str | None = None
    wtp_space: str | None = None
    kernel: Literal["logit", "probit"] = "logit"
    nests: Mapping[str, list[Hashable]] | None = None
    shared: bool = False

    def chosen_kernel(self) -> Kernel:
        if self.nests is None and self.shared:
            raise SpecificationError(
                "In [model], shared gives all nests one dissimilarity, and there are none. Add "
                'nests = { public = ["train", "bus"] }, or leave shared out.'
            )
        if self.nests is None:
            return BinaryProbit() if self.kernel == "probit" else Logit()
        if self.kernel == "probit":
            raise SpecificationError("In [model], nests need the logit. Leave kernel out.")
        return NestedLogit(self.nests, shared=self.shared)

    def model(self) -> Model:
        return Model(
            random=listed(self.random),
            fixed=listed(self.fixed),
            by_alternative=listed(self.by_alternative),
            constants=self.constants,
            base=self.base,
            traits=self.traits,
            reference=self.reference,
            coding=self.coding,
            offset=self.offset,
            wtp_space=self.wtp_space,
            kernel=self.chosen_kernel(),
        )


@dataclass(frozen=True)
class Variant:
    """A table ``[models.NAME]``, with the names of its own estimators if it has any."""

    section: ModelSection
    estimators: list[str]


def read_variants(shared: Mapping[str, Any], tables: Mapping[str, Any]) -> dict[str, Variant]:
    """Each takes from ``[model]`` the keys that it does not give."""
    variants = {}
    for name, table in (tables or {"": {}}).items():
        where = f"models.{name}"
        own = dict(check_keys(table, [*setting_names(ModelSection), "estimators"], where))
        estimators = check_value(own.pop("estimators", []), Names, "estimators", where)
        section = read_section(ModelSection, {**shared, **own}, where)
        variants[name] = Variant(section, listed(estimators))
    return variants
