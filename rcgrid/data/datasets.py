"""Four public data sets, prepared as in the studies that made them benchmarks."""

from importlib.resources import files

import numpy as np
import pandas as pd

from rcgrid.data.choice_data import ChoiceData

__all__ = ["electricity", "mode_canada", "swissmetro", "train"]


def mode_canada() -> ChoiceData:
    """How 3,593 business travellers went between Montreal and Toronto: train, air or car.

    Assembled by VIA Rail in 1989. This is the sample of Heiss, Hetzenecker and Osterhaus (2019):
    travellers who had all three modes and did not take the bus.

    Returns
    -------
    ChoiceData
        Columns ``case``, ``alt``, ``choice``; ``time`` (in and out of the vehicle), ``cost`` and
        ``freq`` of each mode; ``income``, ``dist`` and ``urban`` (0 or 1) of each traveller.

    References
    ----------
    Forinash and Koppelman (1993), Applications and Interpretation of Nested Logit Models of
    Intercity Mode Choice.

    Examples
    --------
    >>> rc.datasets.mode_canada().alternatives.tolist()
    ['train', 'air', 'car']
    """
    table = read_bundled("ModeCanada")
    modes = ["train", "air", "car"]
    table = table[table["alt"].isin(modes)]
    by_case = table.groupby("case")["choice"]
    table = table[(by_case.transform("size") == 3) & (by_case.transform("sum") == 1)]
    table = table.assign(
        alt=pd.Categorical(table["alt"], modes),
        time=table["ivt"] + table["ovt"],
        urban=(table["urban"] > 0).astype(np.int64),
    )
    columns = ["case", "alt", "choice", "time", "cost", "freq", "income", "dist", "urban"]
    return _finish(table[columns], panel=False)


def swissmetro(*, panel: bool = True) -> ChoiceData:
    """6,768 stated choices of 752 commuters and business travellers: train, Swissmetro or car.

    Collected in March 1998 between St. Gallen and Geneva. Not everybody has a car.

    Parameters
    ----------
    panel
        With False, every case is its own person.

    Returns
    -------
    ChoiceData
        Columns ``person``, ``case``, ``alt``, ``choice``, ``available``; ``time``, ``cost`` and
        ``headway`` of each mode, all divided by 100, with rail free to holders of the annual
        pass; and the survey's codes for ``purpose``, ``first``, ``luggage``, ``age``, ``male``,
        ``income`` and ``ga`` (the annual pass).

    References
    ----------
    Bierlaire, Axhausen and Abay (2001), The acceptance of modal innovation: the case of
    Swissmetro. Proceedings of the Swiss Transport Research Conference, Ascona.

    Examples
    --------
    >>> data = rc.datasets.swissmetro()
    >>> data.n_cases, data.n_people
    (6768, 752)
    """
    wide = read_bundled("swissmetro").rename(columns=str.lower).rename(columns={"id": "person"})
    wide = wide[wide["purpose"].isin([1, 3]) & (wide["choice"] != 0)]
    wide.index = np.arange(1, len(wide) + 1)
    table = ChoiceData.from_wide(
        wide,
        choice="choice",
        alternatives={1: "train", 2: "swissmetro", 3: "car"},
        attributes={
            "time": {"train": "train_tt", "swissmetro": "sm_tt", "car": "car_tt"},
            "cost": {"train": "train_co", "swissmetro": "sm_co", "car": "car_co"},
            "headway": {"train": "train_he", "swissmetro": "sm_he"},
        },
        available={"train": "train_av", "swissmetro": "sm_av", "car": "car_av"},
    ).to_frame()
    table = table.rename(columns={"alternative": "alt"})
    table.loc[(table["ga"] == 1) & (table["alt"] != "car"), "cost"] = 0.0
    attributes = ["time", "cost", "headway"]
    table[attributes] /= 100
    traits = ["purpose", "first", "luggage", "age", "male", "income", "ga"]
    columns = ["person", "case", "alt", "choice", "available", *attributes, *traits]
    return _finish(table[columns], panel=panel)


def electricity(*, panel: bool = True) -> ChoiceData:
    """4,308 stated choices of 361 households in the United States among four suppliers.

    Parameters
    ----------
    panel
        With False, every case is its own person.

    Returns
    -------
    ChoiceData
        Columns ``person``, ``case``, ``alt`` (1 to 4), ``choice``; ``pf`` (fixed price, cents per
        kWh), ``cl`` (contract length, years), and the indicators ``loc`` (local supplier), ``wk``
        (well-known supplier), ``tod`` (time-of-day rates) and ``seas`` (seasonal rates).

    References
    ----------
    Train (2003), Discrete Choice Methods with Simulation. Cambridge University Press.
    Published by Kenneth Train, https://eml.berkeley.edu/~train/.

    Examples
    --------
    >>> data = rc.datasets.electricity()
    >>> data.n_cases, data.n_people
    (4308, 361)
    """
    table = read_bundled("electricity").rename(columns={"id": "person", "chid": "case"})
    table["choice"] = table["choice"].astype(np.int64)
    columns = ["person", "case", "alt", "choice", "pf", "cl", "loc", "wk", "tod", "seas"]
    return _finish(table[columns], panel=panel)


def train(*, panel: bool = True) -> ChoiceData:
    """2,929 stated choices of 235 Dutch travellers between two rail trips.

    As in mlogit's example, every attribute is negated, so that coefficients are positive.

    Parameters
    ----------
    panel
        With False, every case is its own person.

    Returns
    -------
    ChoiceData
        Columns ``person``, ``case``, ``alt`` (1 or 2), ``choice``; and minus ``price`` (the
        file's, times 2.20371 / 100), ``time`` (hours), ``change`` (number of changes) and
        ``comfort`` (the class; 0 is the most comfortable).

    References
    ----------
    Ben-Akiva, Bolduc and Bradley (1993), Estimation of Travel Choice Models with Randomly
    Distributed Values of Time. Papers 9303, Laval - Recherche en Energie.

    Examples
    --------
    >>> rc.datasets.train().n_people, rc.datasets.train(panel=False).n_people
    (235, 2929)
    """
    wide = read_bundled("train_data").rename(columns={"id": "person"})
    wide.index = np.arange(1, len(wide) + 1)
    scales = {"price": 2.20371 / 100, "time": 1 / 60, "change": 1.0, "comfort": 1.0}
    table = ChoiceData.from_wide(
        wide,
        choice="choice",
        alternatives={"choice1": 1, "choice2": 2},
        attributes={name: {1: f"{name}1", 2: f"{name}2"} for name in scales},
    ).to_frame()
    table = table.assign(
        alt=table["alternative"].astype(np.int64),
        **{name: 0.0 - scale * table[name] for name, scale in scales.items()},
    )
    return _finish(table[["person", "case", "alt", "choice", *scales]], panel=panel)


def read_bundled(name: str) -> pd.DataFrame:
    with files("rcgrid.data").joinpath("bundled", f"{name}.csv.gz").open("rb") as file:
        return pd.read_csv(file, compression="gzip")


def _finish(table: pd.DataFrame, *, panel: bool) -> ChoiceData:
    return ChoiceData.from_long(
        table.reset_index(drop=True),
        case="case",
        alternative="alt",
        choice="choice",
        person="person" if panel else None,
        available="available" if "available" in table else None,
    )
