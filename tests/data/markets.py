"""Simulated markets with uneven product sets, and the individual choices behind them."""

import numpy as np
import pandas as pd

import rcgrid as rc


def markets(n_markets=30, *, outside_good=True, size=60, shock=0.0, seed=0):
    """Two types of people, who weigh x by -1 and by 1.5. Price has a coefficient of -1."""
    rng, parts = np.random.default_rng(seed), []
    for market in range(n_markets):
        products = np.sort(rng.choice(list("abcdef"), rng.integers(2, 7), replace=False))
        x, price, lift = rng.normal(size=(3, len(products))) * [[1.5], [0.7], [0.3]]
        utility = np.outer([-1.0, 1.5], x) - price + lift + shock * rng.normal(size=len(x))
        odds = np.column_stack([np.exp(utility), np.full(2, float(outside_good))])
        people = int(size * rng.uniform(0.5, 1.5))
        counts = rng.multinomial(people, [0.4, 0.6] @ (odds / odds.sum(axis=1, keepdims=True)))
        columns = {"product": products, "x": x, "price": price, "lift": lift, "sold": counts[:-1]}
        parts.append(
            pd.DataFrame({"market": f"m{market}", **columns, "n": people, "rich": market % 3})
        )
    table = pd.concat(parts, ignore_index=True)
    return table.assign(share=table["sold"] / table["n"])


def from_shares(table, **arguments):
    defaults = {"share": "share", "size": "n", "outside_good": True}
    return rc.ChoiceData.from_shares(
        table, **{"market": "market", "alternative": "product"} | defaults | arguments
    )


def one_by_one(table, *, outside_good=True):
    """A case for every person, clustered by market."""
    parts = []
    for market, rows in table.groupby("market"):
        picks = np.repeat(np.arange(len(rows)), rows["sold"])
        picks = np.append(picks, np.full(rows["n"].iloc[0] - len(picks), -1))
        people = rows.iloc[np.tile(np.arange(len(rows)), len(picks))]
        parts.append(
            people.assign(
                case=np.repeat([f"{market}-{n}" for n in range(len(picks))], len(rows)),
                chosen=(picks[:, None] == np.arange(len(rows))).ravel(),
            )
        )
    return rc.ChoiceData.from_long(
        pd.concat(parts),
        case="case",
        alternative="product",
        choice="chosen",
        cluster="market",
        outside_good=outside_good,
    )
