"""How a fit to market shares grows with the people and with the products in a market."""

import time

import numpy as np
import pandas as pd

import rcgrid as rc
from comparisons.benchmarks.harness import Row

MODEL = rc.Model(random=["x"], fixed=["price"])


def _seconds(n_markets: int, n_products: int, size: int) -> float:
    """The processor's time for a cross-validated elastic net, with its normal first step."""
    rng = np.random.default_rng(0)
    x, price = rng.normal(size=(2, n_markets, n_products))
    nodes, weights = np.polynomial.hermite_e.hermegauss(21)
    odds = np.exp(x[..., None] * (0.5 + 0.7 * nodes) - price[..., None])
    shares = odds / odds.sum(axis=1, keepdims=True) @ weights / weights.sum()
    market, product = np.indices(x.shape)
    columns = {"market": market, "product": product, "x": x, "price": price}
    columns["sold"] = rng.multinomial(size, shares)
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    data = rc.ChoiceData.from_shares(table, market="market", alternative="product", count="sold")
    started = time.process_time()
    rc.ElasticNet().fit(MODEL, data)
    return time.process_time() - started


def run() -> list[Row]:
    _seconds(20, 10, 1000)
    base = _seconds(1000, 20, 10_000)
    return [
        Row(
            work=f"Elastic net on 20,000 rows of shares, {what}",
            ours=f"{(seconds := _seconds(*sizes)):.1f} s",
            beside=f"1,000 markets of 20 products and 10,000 people: {base:.1f} s",
            result=f"{seconds / base:.1f} times as long",
            target="at most 3 times",
            met=seconds <= 3 * base,
        )
        for what, sizes in [
            ("100 times the people", (1000, 20, 1_000_000)),
            ("20 markets of 1,000 products", (20, 1000, 500_000)),
        ]
    ]
