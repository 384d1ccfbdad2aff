"""Arrays and tables as JSON records, with large blocks of numbers kept in netCDF variables."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rcgrid.numerics.arrays import Floats
from rcgrid.numerics.memory import require_memory
from rcgrid.results.storage.labels import decode, encode

if TYPE_CHECKING:
    import xarray as xr

type Record = dict[str, Any]

GROUP = "rcgrid"
# A variable costs a few kilobytes of its own, so this many numbers or fewer go in the record.
INLINE = 200


@dataclass
class Writer:
    """Makes records, and gathers the variables that they point to."""

    variables: dict[str, np.ndarray] = field(default_factory=dict)
    _paths: list[tuple[str, np.ndarray]] = field(default_factory=list)

    def offer(self, path: str, values: np.ndarray) -> None:
        """Note a variable elsewhere in the file, so that the same numbers are not stored twice."""
        self._paths.append((path, values))

    def array(self, name: str, given: Any) -> Record | None:
        if given is None:
            return None
        values = np.asarray(given)
        kind = "object" if values.dtype.kind in "OUST" else values.dtype.name
        record: Record = {"dtype": kind, "shape": list(values.shape)}
        if values.dtype.kind not in "fiub" or values.size <= INLINE:
            return record | {"values": [encode(value) for value in values.flat]}
        values = values.astype(np.int8) if values.dtype == bool else values
        for path, known in self._paths:
            is_alike = known.size == values.size and known.dtype == values.dtype
            if is_alike and np.array_equal(known.ravel(), values.ravel()):
                return record | {"variable": path}
        name = f"{name}_{len(self.variables)}"
        self.variables[name] = values
        self.offer(f"/{GROUP}/{name}", values)
        return record | {"variable": f"/{GROUP}/{name}"}

    def frame(self, name: str, frame: pd.DataFrame | None) -> Record | None:
        if frame is None:
            return None
        return {
            "index": [encode(label) for label in frame.index],
            "index_name": encode(frame.index.name),
            "columns": [
                {
                    "name": encode(label),
                    "dtype": str(column.dtype),
                    "array": self.array(name, column),
                }
                for label, column in frame.items()
            ],
        }

    def dataset(self, name: str, dataset: "xr.Dataset | None") -> Record | None:
        if dataset is None:
            return None

        def variables(group: Mapping[Hashable, "xr.DataArray"]) -> Record:
            return {
                str(key): {
                    "dims": list(map(str, each.dims)),
                    "array": self.array(name, each.values),
                    "attrs": _attributes(each.attrs),
                }
                for key, each in group.items()
            }

        return {
            "variables": variables(dataset.data_vars),
            "coords": variables(dataset.coords),
            "attrs": _attributes(dataset.attrs),
        }


def _attributes(attrs: Mapping[Any, Any]) -> Record:
    """Attributes only describe, so one of an odd type is kept as its text."""
    plain = str | int | float | np.number | np.bool_ | None
    return {str(k): encode(v if isinstance(v, plain) else str(v)) for k, v in attrs.items()}


@dataclass(frozen=True)
class Reader:
    """Turns records back into objects, reading their variables from an open HDF5 file."""

    file: Any

    def array(self, record: Record) -> np.ndarray:
        if "variable" in record:
            variable = self.file[record["variable"]]
            require_memory(variable.size, "The file's draws", "Load it on a larger machine.")
            values = np.asarray(variable[...])
        else:
            values = np.empty(len(record["values"]), dtype=object)
            for index, value in enumerate(record["values"]):
                values[index] = decode(value)
            if record["dtype"].startswith(("datetime", "timedelta")):
                values = np.array([value.to_numpy() for value in values])
        return values.astype(record["dtype"], copy=False).reshape(record["shape"])

    def floats(self, record: Record, *shape: int) -> Floats:
        """An array of numbers that must have this shape, in which -1 stands for any length."""
        values = np.asarray(self.array(record), dtype=np.float64)
        if any(want not in (-1, got) for want, got in zip(shape, values.shape, strict=True)):
            raise ValueError(f"an array has shape {values.shape} in place of {shape}")
        return values

    def frame(self, record: Record | None) -> pd.DataFrame | None:
        if record is None:
            return None
        labels = [decode(label) for label in record["index"]]
        index = pd.Index(labels, name=decode(record["index_name"]), tupleize_cols=False)
        columns = {
            decode(column["name"]): pd.Series(self.array(column["array"]), index, column["dtype"])
            for column in record["columns"]
        }
        return pd.DataFrame(columns, index=index)

    def dataset(self, record: Record | None) -> "xr.Dataset | None":
        import xarray as xr

        if record is None:
            return None

        def attrs(owner: Record) -> Record:
            return {key: decode(value) for key, value in owner["attrs"].items()}

        data, coords = (
            {key: (v["dims"], self.array(v["array"]), attrs(v)) for key, v in record[part].items()}
            for part in ("variables", "coords")
        )
        return xr.Dataset(data, coords, attrs(record))
