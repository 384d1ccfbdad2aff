"""Designs made to break an interval: three alternatives, a fixed price, and a taste for time."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

import rcgrid as rc

PRICE = -0.8
CONSTANTS = np.array([0.0, 0.5, -0.3])


@dataclass(frozen=True)
class Design:
    """Tastes for time are a mixture of ``parts``: shares, and SciPy distributions of their size.

    ``tail`` is the taste below which the tail share is counted. A design that is ``held_back`` is
    not looked at while an estimator is tuned.
    """

    parts: tuple
    tail: float
    n_people: int
    n_cases: int = 1
    constants: bool = True
    second: bool = False  # a random taste for comfort too, which is stronger with that for time
    held_back: bool = False

    @property
    def model(self) -> rc.Model:
        random = ["time", "comfort"] if self.second else ["time"]
        return rc.Model(random=random, fixed=["price"], constants=self.constants)

    @property
    def truths(self) -> dict[str, float]:
        mean = sum(share * size.mean() for share, size in self.parts)
        square = sum(share * (size.var() + size.mean() ** 2) for share, size in self.parts)
        return {
            "mean": -mean,
            "deviation": float(np.sqrt(square - mean**2)),
            "tail": sum(share * size.sf(-self.tail) for share, size in self.parts),
            "price": PRICE,
            "wtp": -mean / PRICE,
        }

    def simulate(self, seed: int) -> rc.ChoiceData:
        rng, shape = np.random.default_rng(seed), (self.n_people, self.n_cases, 3)
        shares, sizes = zip(*self.parts, strict=True)
        each = np.array([size.rvs(size=self.n_people, random_state=rng) for size in sizes])
        taste = -each[rng.choice(len(sizes), self.n_people, p=shares), np.arange(self.n_people)]
        time, comfort = rng.uniform(0, 2, (2, *shape))
        price = rng.uniform(0, 3, shape) - 0.6 * time  # The quicker option tends to cost more.
        utility = taste[:, None, None] * time + PRICE * price + self.constants * CONSTANTS
        if self.second:
            liking = 0.5 - 0.3 * taste + 0.5 * rng.standard_normal(self.n_people)
            utility += liking[:, None, None] * comfort
        utility += rng.gumbel(size=shape)
        person, case, alternative = np.indices(shape).reshape(3, -1)
        columns = {"time": time, "comfort": comfort, "price": price}
        columns["chosen"] = utility == utility.max(axis=2, keepdims=True)
        table = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
        return rc.ChoiceData.from_long(
            table.assign(person=person, case=case, alt=alternative),
            case="case",
            alternative="alt",
            choice="chosen",
            person="person",
        )


def minority(share: float, size: float) -> tuple:
    return ((1 - share, stats.norm(0.4, 0.2)), (share, stats.norm(size, 0.5)))


DESIGNS = {
    "minority of 30%": Design(minority(0.3, 4.0), -2.0, 2000),
    "minority of 10%": Design(minority(0.1, 6.0), -2.0, 2000, constants=False, held_back=True),
    "minority of 5%, panel": Design(minority(0.05, 6.0), -2.0, 250, 8),
    "minority of 20%, two tastes, panel": Design(
        minority(0.2, 4.0), -2.0, 250, 8, second=True, held_back=True
    ),
    "skewed": Design(((1.0, stats.lognorm(0.9)),), -2.5, 2000),
    "heavy tails, panel": Design(((1.0, stats.t(4, 1.0, 0.7)),), -2.5, 250, 8, held_back=True),
    "point mass": Design(
        ((0.3, stats.binom(0, 0.5)), (0.7, stats.norm(2.0, 0.6))), -2.5, 2000, held_back=True
    ),
    "normal, two tastes": Design(((1.0, stats.norm(1.0, 1.0)),), -2.0, 2000, second=True),
}
