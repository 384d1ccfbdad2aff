"""The tables and figures of Heiss, Hetzenecker and Osterhaus (2019), made again with rcgrid."""

from pathlib import Path

import pandas as pd


def published(name: str) -> pd.DataFrame:
    """One of the paper's tables; published/README.md gives their source."""
    return pd.read_csv(Path(__file__).parent / "published" / f"{name}.csv")
