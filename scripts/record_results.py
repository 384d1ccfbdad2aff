"""Record seeded results of every estimator, or compare them with an earlier recording.

A change that should move no result is checked by recording before it and comparing after:

    python scripts/record_results.py before.json
    python scripts/record_results.py before.json --compare

``tests/recorded_results.json`` holds those of ``--exact``: the estimators that do not sample, and a
few sweeps of the hierarchical sampler. A longer chain magnifies the last bit, so its results can
only be compared on one machine.
"""

import argparse
import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import rcgrid as rc

MODEL = rc.Model(random=["x"], fixed=["z", "cost"], constants=True)
TWO = rc.Model(random=["x", "cost"], fixed=["z"])
PROBIT = rc.Model(random=["x"], fixed=["z", "cost"], kernel=rc.BinaryProbit())
LEVELS = {"random": ["x"], "fixed": ["z", "cost", "form"]}
TRAITS = rc.Model(**LEVELS, traits=["age"])
NESTS = rc.Model(**LEVELS, kernel=rc.NestedLogit({"alike": [0, 1]}), coding="effects")
IN_MONEY = rc.Model(**LEVELS, wtp_space="cost")
SHAPES = {"x": "triangular", "cost": "negative_lognormal"}
EXACT = {
    "logit": (rc.MultinomialLogit(), MODEL),
    "normal": (rc.NormalMixedLogit(), MODEL),
    "halton": (rc.NormalMixedLogit(rule="halton", nodes=50, correlated=True), TWO),
    "shapes": (rc.NormalMixedLogit(distributions=SHAPES, rule="quadrature", nodes=300), TWO),
    "fkrb": (rc.FKRB(grid=20), MODEL),
    "elastic net": (rc.ElasticNet(grid=30, fixed="update"), MODEL),
    "likelihood": (rc.GridLikelihood(grid=20, fixed="update"), MODEL),
    "probit": (rc.GridLikelihood(grid=20), PROBIT),
    "hierarchical": (rc.HierarchicalBayes(components=2, draws=4, tune=0, chains=2), TWO),
    "classes": (rc.LatentClass(classes=2), TRAITS),
    "nests": (rc.NormalMixedLogit(nodes=21), NESTS),
    "money": (rc.NormalMixedLogit(nodes=21), IN_MONEY),
    "traits": (rc.NormalMixedLogit(nodes=21), TRAITS),
    "shares": (rc.LatentClass(classes=2), MODEL),
}
SAMPLED = {
    "dirichlet": (rc.DirichletMixture(grid=20, draws=60, tune=60, chains=2), MODEL),
    "joint": (rc.DirichletMixture(grid=20, fixed="update", draws=20, tune=60, chains=2), MODEL),
    "long hierarchical": (rc.HierarchicalBayes(draws=20, tune=50, chains=2), TRAITS),
    "smooth": (rc.SmoothMixture(draws=10), MODEL),
    "bayesian normal": (rc.BayesianNormalMixedLogit(draws=10, tune=10, chains=2), MODEL),
}


def panel(shape: tuple[int, int, int] = (120, 5, 2)) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x, z, cost = rng.normal(size=(3, *shape))
    tastes = rng.choice([-1.5, 1.0], (shape[0], 1, 1))
    prices = np.exp(0.5 * rng.normal(size=(shape[0], 1, 1)))
    utility = tastes * x + 0.7 * z - prices * cost + rng.gumbel(size=shape)
    person, case, alternative = np.indices(shape).reshape(3, -1)
    chosen = utility == utility.max(axis=2, keepdims=True)
    columns = {"x": x, "z": z, "cost": cost, "chosen": chosen}
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    age = (40 + 3 * tastes.ravel() + 10 * rng.normal(size=shape[0])).round()
    form = rng.choice(["jab", "patch", "pill"], len(table))
    return table.assign(person=person, case=case, alt=alternative, age=age[person], form=form)


def data_for(name: str) -> rc.ChoiceData:
    if name == "shares":
        table = panel((30, 1, 4))
        utility = np.array([taste * table.x + 0.7 * table.z - table.cost for taste in (-1.5, 1.0)])
        odds = np.exp(utility).reshape(2, 30, 4)
        chances = (odds / odds.sum(axis=2, keepdims=True)).mean(axis=0)
        table["sold"] = np.random.default_rng(0).multinomial(400, chances).ravel()
        return rc.ChoiceData.from_shares(table, market="person", alternative="alt", count="sold")
    table = panel((120, 5, 3)) if name == "nests" else panel()
    return rc.ChoiceData.from_long(
        table, case="case", alternative="alt", choice="chosen", person="person"
    )


def tables(fit: rc.Fit, data: rc.ChoiceData) -> dict[str, pd.DataFrame | pd.Series]:
    found = {
        "estimates": fit.table(),
        "statistics": fit.statistics,
        "part-worths": fit.part_worths(data),
        "importance": fit.importance(data),
    }
    if fit.model is not PROBIT:
        rest = {"z": 0, "form": "pill"} if "form" in fit.model.fixed else {"z": 0}
        offers = {0: {"x": 1, "cost": 0.5, **rest}, 1: {"x": 0, "cost": -0.5, **rest}}
        found["uptake"] = fit.uptake(offers, people=data if fit.model.traits else None)
    if fit.model is TRAITS and fit.estimator == "LatentClass":
        found["classes"] = fit.class_probabilities(data)
        found["class profile"] = fit.class_profile(data, price="cost")
    return found | {"wtp table": fit.wtp_table("cost")}


def answers(fit: rc.Fit, data: rc.ChoiceData) -> dict[str, object]:
    few = data.query("person < 6")
    dearer = few.assign(cost=lambda t: t.cost + (t.alt == 1))
    found = {
        "log-likelihood": fit.log_likelihood,
        "fixed": fit.fixed,
        "table": fit.summary().table.filter(regex="estimate|std_error"),
        "log density": fit.log_density(few),
    }
    for name, table in tables(fit, data).items():
        numbers = (
            pd.DataFrame(table).apply(pd.to_numeric, errors="coerce").dropna(axis=1, how="all")
        )
        found |= {f"{name}/{column}": values for column, values in numbers.items()}
    for draws in (False, True):
        these = {
            "mean": fit.distribution.mean(draws=draws),
            "cov": fit.distribution.cov(draws=draws),
            "cdf": fit.distribution.cdf({"x": [-1.01, 0.51]}, draws=draws),
            "predict": fit.predict(dearer, draws=draws),
            "shares": fit.market_shares(dearer, draws=draws),
            "elasticities": fit.elasticities(few, "x", aggregate="mean", draws=draws),
            "diversion": fit.diversion_ratios(few, "cost", draws=draws),
            "wtp": fit.wtp("x", "cost").quantile([0.3, 0.7], draws=draws),
        }
        if fit.diagnostics.markets is None:
            these["given"] = fit.predict(dearer, given=data.query("2 < person < 9"), draws=draws)
            these["individual"] = fit.individual(few, draws=draws)
            these["weights"] = fit.individual_weights(few, draws=draws)
        if fit.model is not PROBIT:
            these["surplus"] = fit.consumer_surplus(few, dearer, price="cost", draws=draws)
        found |= {f"{name}{', draws' * draws}": value for name, value in these.items()}
    for group, node in fit.to_datatree(few).children.items():
        found |= {f"{group}/{name}": values for name, values in node.data_vars.items()}
    return found


def digest(values: object) -> list[float]:
    """An array's size, its typical entry, and a mix of its entries that any change moves."""
    flat = np.nan_to_num(np.asarray(values, dtype=np.float64).ravel())
    mix = flat @ np.cos(np.arange(flat.size)) / np.sqrt(flat.size or 1)
    return [flat.size, *(float(f"{v:.12g}") for v in (np.abs(flat).sum() / (flat.size or 1), mix))]


def record(exact_only: bool) -> dict[str, list[float]]:
    with warnings.catch_warnings(action="ignore", category=rc.RcgridWarning):
        chosen = EXACT if exact_only else EXACT | SAMPLED
        fits = {name: each.fit(model, data_for(name)) for name, (each, model) in chosen.items()}
        for name in ("normal", "fkrb"):
            data = data_for(name)
            fits[f"{name} bootstrap"] = rc.bootstrap(*EXACT[name], data, replicates=3, workers=1)
        return {
            f"{name}: {answer}": digest(values)
            for name, fit in fits.items()
            for answer, values in answers(fit, data_for(name)).items()
        }


def differences(old: dict, new: dict, tolerance: float) -> list[str]:
    """The recorded results that are gone, or have moved by more than this share of their size."""
    return [
        f"{name}: {was} is now {new.get(name)}"
        for name, was in old.items()
        if name not in new or not np.allclose(was, new[name], 0, tolerance * was[1] + 1e-14)
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--compare", action="store_true")
    parser.add_argument("--exact", action="store_true")
    given = parser.parse_args()
    results = record(given.exact)
    if given.compare:
        changed = differences(json.loads(given.file.read_text()), results, 1e-9)
        print("\n".join([*changed, f"{len(changed)} of {len(results)} results changed"]))
        sys.exit(bool(changed))
    lines = [f"{json.dumps(name)}: {json.dumps(values)}" for name, values in results.items()]
    given.file.write_text("{\n" + ",\n".join(lines) + "\n}\n")
