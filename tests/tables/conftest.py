import warnings
from dataclasses import replace

import pytest

import rcgrid as rc
from tests.spec.experiment import DATA, LOGIT

MODEL = rc.Model(random=["wait"], fixed=["form", "pain", "cost"], reference={"form": "jab"})
EFFECTS = replace(MODEL, coding="effects")
_QUICK = {"grid": 15, "first_step": LOGIT}
_RECIPES = {
    "logit": lambda: LOGIT.fit(MODEL, DATA),
    "effects": lambda: LOGIT.fit(EFFECTS, DATA),
    "normal": lambda: rc.NormalMixedLogit().fit(MODEL, DATA),
    "lognormal": lambda: rc.NormalMixedLogit(distributions={"wait": "negative_lognormal"}).fit(
        replace(MODEL, traits=["age"]), DATA
    ),
    "money": lambda: LOGIT.fit(replace(MODEL, wtp_space="cost"), DATA),
    "nested": lambda: LOGIT.fit(replace(MODEL, kernel=rc.NestedLogit({"some": ["A", "B"]})), DATA),
    "classes": lambda: rc.LatentClass(classes=2, starts=2).fit(
        replace(EFFECTS, random=["wait", "pain"], fixed=["form", "cost"], traits="sex"),
        DATA,
    ),
    "grid": lambda: rc.GridLikelihood(**_QUICK).fit(EFFECTS, DATA),
    "smooth weights": lambda: rc.LogitMixedLogit(size=2, draws=20, **_QUICK).fit(MODEL, DATA),
    "posterior": lambda: rc.DirichletMixture(draws=60, tune=30, chains=2, **_QUICK).fit(
        MODEL, DATA
    ),
    "bootstrap": lambda: rc.bootstrap(LOGIT, replace(EFFECTS, traits="age"), DATA, 5, workers=1),
}
KINDS = list(_RECIPES)


class _Fits(dict):
    def __missing__(self, kind):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rc.RcgridWarning)
            self[kind] = _RECIPES[kind]()
        return self[kind]


@pytest.fixture(scope="session")
def fits():
    """Fits of one small experiment, each made when it is first asked for."""
    return _Fits()
