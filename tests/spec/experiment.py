"""A small simulated experiment: two treatments and a "Neither" whose attributes are blank."""

import numpy as np
import pandas as pd

import rcgrid as rc

LOGIT = rc.MultinomialLogit()


def _table(n_people=80, n_tasks=5):
    rng = np.random.default_rng(0)
    person, task, option = np.indices((n_people, n_tasks, 3)).reshape(3, -1)
    n = len(person)
    shown = pd.DataFrame(
        {
            "cost": rng.choice([5.0, 10.0, 25.0, 50.0], n),
            "wait": rng.choice([0.0, 1.0, 3.0, 6.0], n),
            "form": rng.choice(["drip", "jab", "pill"], n),
            "pain": rng.choice(["mild", "severe"], n),
            "bonus": rng.choice([1.0, 2.0, np.nan], n),
        }
    ).where(pd.Series(option < 2), axis=0)
    patience = rng.normal(-0.2, 0.2, n_people)[person]
    utility = 2 - 0.7 * np.log(shown.cost) + patience * shown.wait + 0.6 * (shown.form == "pill")
    best = (utility.fillna(0) + rng.gumbel(size=n)).to_numpy().reshape(-1, 3).argmax(axis=1)
    return shown.assign(
        id=person,
        task=task,
        option=np.array(["A", "B", "Neither"])[option],
        chosen=np.repeat(best, 3) == option,
        age=rng.integers(20, 80, n_people)[person],
        sex=rng.choice(["f", "m"], n_people)[person],
    )


def build(table):
    roles = {"case": "task", "alternative": "option", "choice": "chosen", "person": "id"}
    return rc.ChoiceData.from_long(table, **roles, opt_out="Neither")


def by_hand(values):
    """A column as a model takes it: 0 on the opt-out."""
    return values.astype(float).where(TABLE.option != "Neither", 0.0)


TABLE = _table()
DATA = build(TABLE)
