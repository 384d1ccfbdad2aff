"""The model file inside a saved fit, from which ``predict`` prepares new data in the same way."""

import io
import json
from pathlib import Path

from rcgrid.cli.model_file import ModelFile
from rcgrid.errors import DataError, SpecificationError

_ATTRIBUTE = "rcgrid_model_file"


def attach_recipe(saved: Path, file: ModelFile, data: Path | None) -> None:
    """``data`` is the file that was fitted, or None for a bundled data set."""
    import h5netcdf

    recipe = {"name": file.path.name, "text": file.text, "data": data and str(data.resolve())}
    # In memory, HDF5 asks for no lock, which some network file systems cannot give.
    image = io.BytesIO(saved.read_bytes())
    with h5netcdf.File(image, "r+") as target:
        target.attrs[_ATTRIBUTE] = json.dumps(recipe)
    saved.write_bytes(image.getvalue())


def read_recipe(saved: Path) -> tuple[ModelFile, Path | None]:
    """What ``attach_recipe`` was given."""
    import h5py

    with saved.open("rb") as stream, h5py.File(stream, "r") as source:
        stored = source.attrs.get(_ATTRIBUTE)
    if stored is None:
        raise SpecificationError(
            f"{saved} was saved from Python, so it does not say how to read a table. Name the "
            "columns in a model file, and pass it with --model MODEL.toml."
        )
    try:
        recipe = json.loads(stored)
        name, text, data = Path(recipe["name"]), str(recipe["text"]), recipe["data"]
        fitted = None if data is None else Path(data)
    except (ValueError, KeyError, TypeError) as error:
        raise DataError(f"The model file inside {saved} is damaged. Pass --model.") from error
    return ModelFile.parse(text, name), fitted
