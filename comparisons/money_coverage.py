"""How often 95% intervals for willingness to pay hold the truth, in money and in utility.

python -m comparisons.money_coverage [data sets]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import rcgrid as rc

IN_UTILITY = rc.Model(fixed=["x", "price"])
IN_MONEY = rc.Model(fixed=["x"], wtp_space="price")


def choices(price_effect, seed, n_cases=500):
    """Binary choices in which a unit of x is worth 1 / price_effect."""
    rng = np.random.default_rng(seed)
    x, price = rng.normal(size=(2, n_cases, 2))
    utility = x - price_effect * price + rng.gumbel(size=x.shape)
    case, option = np.indices(x.shape)
    chosen = utility == utility.max(axis=1, keepdims=True)
    columns = {"case": case, "option": option, "x": x, "price": price, "chosen": chosen}
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return rc.ChoiceData.from_long(table, case="case", alternative="option", choice="chosen")


def outcomes(price_effect, seed):
    data, logit, truth = choices(price_effect, seed), rc.MultinomialLogit(), 1 / price_effect
    utility, money = logit.fit(IN_UTILITY, data), logit.fit(IN_MONEY, data)
    tables = {"money": money.wtp_table(), "utility": utility.wtp_table("price")}
    price = utility.parameters.loc["price"]
    shared = {"z": -price.estimate / price.std_error, "warned": bool(money.table().attrs["notes"])}
    for name, table in tables.items():
        lower, upper = table.loc["x", ["lower", "upper"]]
        yield {
            "price effect": price_effect,
            "interval": name,
            **shared,
            "holds": lower <= truth <= upper,
            "falls short": upper < truth,
            "no bounds": np.isinf(upper),
        }


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 600
    with warnings.catch_warnings(action="ignore", category=rc.RcgridWarning):
        rows = [
            x for effect in (0.25, 0.8) for seed in range(count) for x in outcomes(effect, seed)
        ]
    print(pd.DataFrame(rows).groupby(["price effect", "interval"]).mean().round(3).to_string())
