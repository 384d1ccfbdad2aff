"""Research data that may not be shipped, for the tests that can use it."""

import os
from pathlib import Path

import pandas as pd
import pytest


def reference_table(name):
    path = Path(os.environ.get("RCGRID_REFERENCE_DATA", "")) / f"{name}.csv.gz"
    if not path.is_file():
        pytest.skip(f"RCGRID_REFERENCE_DATA names no folder with {path.name}")
    return pd.read_csv(path)
