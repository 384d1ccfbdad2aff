"""An answer depends on the model, and never on how it is spelt.

A study is drawn, and then some ways to respell it. Each new feature adds to ``FEATURES`` or to
``RESPELLINGS``, and each new answer to ``answers``.
"""

import warnings
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import rcgrid as rc
from rcgrid.plots.binning import thinned

pytestmark = pytest.mark.slow

MODES = ["bus", "car", "walk"]
PLACE = {"inc": 6.0, "sex": "m", "alternative": "bus"}
PROFILES = {
    "bus": {"cost": 2.0, "q": 1.0, "form": "pill", "wait": 10.0},
    "car": {"cost": 5.0, "q": 0.5, "form": "jab"},
}


def simulated():
    """Everyone stands twice or once. Only the bus has a wait."""
    rng = np.random.default_rng(0)
    person, task, mode = np.indices((90, 5, 4)).reshape(3, -1)
    t = pd.DataFrame({"id": person, "task": task, "mode": np.array([*MODES, "none"])[mode]})
    t["cost"], t["q"] = rng.choice([1.0, 2, 5, 8], len(t)), rng.choice([0.0, 0.5, 1, 2], len(t))
    t["form"] = rng.choice(["drip", "jab", "pill"], len(t))
    t["wait"] = np.where(mode == 0, rng.choice([5.0, 10, 20], len(t)), np.nan)
    t["inc"], t["sex"] = rng.choice([2.0, 4, 9], 90)[person], rng.choice(["f", "m"], 90)[person]
    t["copies"] = 1 + person % 2
    taste = 0.2 * t.inc - (t.sex == "m") + rng.normal(size=90)[person]
    utility = 1 + taste * t.q - 0.3 * t.cost + 0.6 * (t.form == "pill") - 0.06 * t.wait.fillna(0)
    noisy = utility.where(mode < 3, 0.0) + rng.gumbel(size=len(t))
    t.loc[mode == 3, ["cost", "q", "form"]] = None
    return t.assign(chosen=noisy == noisy.groupby([person, task]).transform("max"))


TABLE = simulated()


@dataclass(frozen=True)
class Study:
    model: rc.Model = field(
        default_factory=lambda: rc.Model(fixed=["cost", "q", "form", "wait"], constants=True)
    )
    units: dict = field(default_factory=lambda: {"cost": 1.0, "q": 1.0})
    layout: frozenset = frozenset()

    def having(self, **settings):
        return replace(self, model=replace(self.model, **settings))

    def swapped(self, old, *new):
        fixed = [x for name in self.model.fixed for x in (new if name == old else [name])]
        return self.having(fixed=fixed)

    def adding(self, *names):
        return self.having(fixed=[*self.model.fixed, *names])

    def in_offset(self, text):
        return self.having(offset=" + ".join(filter(None, [self.model.offset, text])))

    def laid_out(self, way):
        return replace(self, layout=self.layout | {way})

    @property
    def data(self):
        t = TABLE.assign(**{name: TABLE[name] * unit for name, unit in self.units.items()})
        if "zeros" in self.layout:
            t["wait"] = t.wait.fillna(0.0)
        roles = {"person": "id", "case": "task", "opt_out": "none"}
        if "copies" in self.layout:
            t = pd.concat([t, t[t.copies == 2].assign(id=lambda t: t.id + 1000)], ignore_index=True)
        else:
            roles["frequency"] = "copies"
        if "wide" not in self.layout:
            return rc.ChoiceData.from_long(t, alternative="mode", choice="chosen", **roles)
        wide = t[t.chosen].drop(columns=["cost", "q", "form", "wait"]).reset_index(drop=True)
        attributes = {x: {m: f"{x} {m}" for m in MODES} for x in ("cost", "q", "form")}
        attributes["wait"] = {"bus": "wait bus"}
        for name, sources in attributes.items():
            for mode, column in sources.items():
                wide[column] = t.loc[t["mode"] == mode, name].to_numpy()
        return rc.ChoiceData.from_wide(
            wide, choice="mode", alternatives=[*MODES, "none"], attributes=attributes, **roles
        )


FEATURES = {
    "random": lambda s: s.swapped("q").having(random=["q"]),
    "by income": lambda s: s.adding("q:inc"),
    "by sex": lambda s: s.adding("q:sex"),
    "levels by sex": lambda s: s.adding("form:sex", "sex"),
    "own price": lambda s: s.adding("cost[bus]"),
    "nest": lambda s: s.having(kernel=rc.NestedLogit({"motor": ["bus", "car"]})),
}


def as_trait(study):
    applies = study.model.random and "q:inc" in study.model.fixed
    return study.swapped("q:inc").having(traits=["inc"]) if applies else study


def in_money(study):
    applies = not any("cost" in x for x in (*study.model.fixed[1:], study.model.offset or ""))
    return study.having(wtp_space="cost") if applies else study


# In the order in which they are applied.
RESPELLINGS = {
    "units": lambda s: replace(s, units={"cost": 100.0, "q": 0.1}),
    "slope in offset": lambda s: s.in_offset("0.2 * wait"),
    "level in offset": lambda s: s.in_offset("0.7 * (form == 'pill')"),
    "price in offset": lambda s: s.in_offset(f"{-0.5 / s.units['cost']} * cost"),
    "effects": lambda s: s.having(coding="effects"),
    "reference": lambda s: s.having(reference={"form": "pill"}),
    "base": lambda s: s.having(base="walk"),
    "own slope as product": lambda s: s.swapped("cost[bus]", "constant[bus]:cost"),
    "by alternative": lambda s: s.swapped("wait").having(by_alternative=["wait"]),
    "trait": as_trait,
    "money": in_money,
    "zeros": lambda s: s.laid_out("zeros"),
    "copies": lambda s: s.laid_out("copies"),
    "wide": lambda s: s.laid_out("wide"),
}


def answers(study):
    """Every estimate, in the original units and as contrasts; None for what is refused."""
    data, model, (cost, q) = study.data, study.model, study.units.values()
    estimator = rc.NormalMixedLogit(nodes=15) if model.random else rc.MultinomialLogit()
    fit = estimator.fit(model, data)
    fit = replace(fit, distribution=thinned(fit.distribution, 10))  # Only estimates are compared.
    read = " ".join([*model.fixed, *model.traits])
    at = {name: value for name, value in PLACE.items() if name in f"{read} alternative"}
    levels = [f"form[{x}]" for x in ("drip", "jab", "pill")]
    better = data.assign(q=lambda t: t.q + q, wait=lambda t: t.wait / 2)
    offers = {k: {**v, "cost": v["cost"] * cost, "q": v["q"] * q} for k, v in PROFILES.items()}

    def table_of_wtp():
        found = fit.wtp_table("cost", at=at).estimate.rename(lambda x: x.split(" (")[0])
        return np.array([found["q"] * q, found["wait"], *np.diff(found[levels])]) / cost

    def part_worths():
        found = fit.part_worths(data).estimate * (fit.fixed["scale"] if model.wtp_space else 1.0)
        return np.concatenate([np.diff(found[x]) for x in sorted(found.index.levels[0])])

    def elasticities(column):
        found = fit.elasticities(data, column, aggregate="share_weighted")
        return found.sel(changed=MODES, responding=MODES)

    def surplus(after, **more):
        return fit.consumer_surplus(data, after, price="cost", aggregate="mean", **more) / cost

    questions = {
        "wtp": lambda: fit.wtp("wait", "cost", change=-5).mean() / cost,
        "wtp at": lambda: fit.wtp("q", "cost", change=q, at=at).quantile([0.2, 0.8]) / cost,
        "wtp table": table_of_wtp,
        "part-worths": part_worths,
        "importance": lambda: fit.importance(data).estimate.sort_index(),
        **{f"elasticity to {x}": lambda x=x: elasticities(x) for x in ("cost", "q", "wait", "inc")},
        "diversion": lambda: fit.diversion_ratios(data, "cost").sel(
            changed=MODES, responding=MODES
        ),
        "surplus": lambda: surplus(better),
        "surplus at": lambda: surplus(better, at=at),
        "surplus of income": lambda: surplus(data.assign(inc=lambda t: t.inc + 1)),
        "uptake": lambda: fit.uptake(offers, people=data).estimate,
    }
    found = {}
    for name, question in questions.items():
        try:
            found[name] = np.asarray(question(), dtype=float)
        except rc.SpecificationError:
            found[name] = None
    return found


def applied(study, steps, names):
    for name, step in steps.items():
        study = step(study) if name in names else study
    return study


@settings(max_examples=12)
@given(
    st.sets(st.sampled_from(list(FEATURES))),
    st.sets(st.sampled_from(list(RESPELLINGS)), min_size=1),
)
@example(set(FEATURES), set(RESPELLINGS))
@example({"random", "by income", "by sex"}, {"trait", "money", "slope in offset", "effects"})
def test_one_model_spelt_in_two_ways_gives_the_same_answers(features, respellings):
    study = applied(Study(), FEATURES, features)
    with warnings.catch_warnings(action="ignore", category=rc.RcgridWarning):
        expected, found = answers(study), answers(applied(study, RESPELLINGS, respellings))
    refused = {name for name, values in expected.items() if values is None}
    assert refused == {"elasticity to inc"} - {
        f"elasticity to {x[2:]}" for x in study.model.fixed
    } | ({"wtp", "surplus", "surplus of income"} if "own price" in features else set())
    assert {name for name, values in found.items() if values is None} == refused
    for name in expected.keys() - refused:
        np.testing.assert_allclose(found[name], expected[name], rtol=2e-3, atol=2e-4, err_msg=name)
