"""Does the control function remove the bias of endogenous prices, and do its intervals cover?

Prints the table of docs/control-function.md: ``python -m comparisons.endogenous_prices``.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import rcgrid as rc

FIRST_STAGE = {"instruments": ["cost"], "controls": ["x"], "cluster": "market"}
MODEL = rc.Model(fixed=["price", "x", "inside", "price_residual"])
DESIGNS = {
    "as assumed": {},
    "as assumed, with a random taste for x": {"spread": 1.0},
    "half the shock's variance is not in the price": {"unpriced": 0.5},
    "firms set prices by Bertrand competition": {"is_bertrand": True},
    "a weak instrument": {"strength": 0.05},
    "an instrument that is in utility too": {"leak": 0.2},
}


def markets(
    n_markets, *, seed=0, strength=0.5, spread=0.0, unpriced=0.0, leak=0.0, is_bertrand=False
):
    """Four products and an outside good. The price's coefficient is -1, and it follows quality."""
    rng = np.random.default_rng(seed)
    x, cost, priced, other = rng.normal(size=(4, n_markets, 4))
    quality = 0.5 * (np.sqrt(1 - unpriced) * priced + np.sqrt(unpriced) * other)
    nodes, weights = np.polynomial.hermite_e.hermegauss(21)

    def shares(price):
        mean = 1.0 - price + quality + leak * cost
        odds = np.exp(mean[..., None] + x[..., None] * (0.5 + spread * nodes))
        return odds / (1 + odds.sum(axis=1, keepdims=True)) @ weights / weights.sum()

    price = 2.0 + strength * cost + 0.5 * priced
    for _ in range(100 * is_bertrand):  # Each firm has one product, and its cost follows quality.
        price = 1.0 + strength * cost + 0.25 * priced + 1 / (1 - shares(price))
    inside = shares(price)
    sold = rng.multinomial(2000, np.column_stack([inside, 1 - inside.sum(axis=1)]))[:, :4]
    columns = {"market": np.arange(n_markets)[:, None], "product": np.array(list("abcd"))}
    columns |= {"sold": sold, "price": price, "x": x, "cost": cost, "inside": 1.0}
    return pd.DataFrame({k: np.broadcast_to(v, x.shape).ravel() for k, v in columns.items()})


def as_data(table):
    return rc.ChoiceData.from_shares(
        table, market="market", alternative="product", count="sold", size=2000, outside_good=True
    )


def one_run(design, seed, replicates):
    stage = rc.control_function(markets(100, seed=seed, **design), "price", **FIRST_STAGE)
    data, random = as_data(stage.table), ["x"] * ("spread" in design)
    estimator = rc.NormalMixedLogit() if random else rc.MultinomialLogit()
    fixed = [name for name in MODEL.fixed if name not in random]
    naive, fit = (
        estimator.fit(rc.Model(random=random, fixed=names), data) for names in (fixed[:-1], fixed)
    )
    row = {"naive": naive.fixed["price"], "corrected": fit.fixed["price"]}
    row["warned"], miss = bool(stage.warnings), abs(row["corrected"] + 1)
    row["robust covers"] = miss < 1.645 * fit.parameters.loc["price", "robust_std_error"]
    if replicates:
        fit = rc.bootstrap(
            estimator, fit.model, data, replicates, seed, 1, False, first_stage=stage
        )
        row["bootstrap covers"] = miss < 1.645 * fit.parameters.loc["price", "bootstrap_std_error"]
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--replicates", type=int, default=30, help="for the first design")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", rc.RcgridWarning)
    for name, design in DESIGNS.items():
        replicates = 0 if design else arguments.replicates
        runs = pd.DataFrame(one_run(design, seed, replicates) for seed in range(arguments.runs))
        found = runs.mean().to_dict() | runs[["naive", "corrected"]].median().to_dict()
        found["quartiles"] = runs["corrected"].quantile([0.25, 0.75]).to_numpy()
        print(f"{name}:", *(f"{k} {np.round(v, 3)};" for k, v in found.items()), flush=True)


if __name__ == "__main__":
    main()
