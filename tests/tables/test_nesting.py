"""Which pairs of models the likelihood-ratio test takes as nested."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from scipy.stats import chi2

import rcgrid as rc


def _table(n_people=100, n_tasks=3):
    rng = np.random.default_rng(0)
    person, task, option = np.indices((n_people, n_tasks, 5)).reshape(3, -1)
    cost, q, wait = rng.uniform(1, 4, (3, len(person)))
    table = pd.DataFrame({"id": person, "task": task, "alt": np.array([*"ABCDE"])[option]})
    table = table.assign(cost=cost, q=q, wait=wait, size=rng.integers(1, 4, len(person)))
    table = table.assign(form=rng.choice(["drip", "jab", "pill"], len(person)))
    table = table.assign(inc=rng.uniform(1, 3, n_people)[person], gap=wait * (option > 0))
    table = table.assign(sex=rng.choice(["f", "m"], n_people)[person])
    tastes = np.exp(rng.normal(0, 0.7, (2, n_people)))[:, person]
    utility = tastes[0] * q - tastes[1] * cost - 0.3 * wait + rng.gumbel(size=len(person))
    best = utility.reshape(-1, 5).argmax(axis=1)
    return table.assign(chosen=np.repeat(best, 5) == option, w=np.exp(rng.normal(size=100))[person])


TABLE = _table()
ROLES = {"case": "task", "alternative": "alt", "choice": "chosen", "person": "id"}
DATA = {
    "plain": rc.ChoiceData.from_long(TABLE, **ROLES),
    "weighted": rc.ChoiceData.from_long(TABLE, **ROLES, weight="w"),
    "levels": rc.ChoiceData.from_long(TABLE.astype({"size": "category"}), **ROLES),
    "opt-out": rc.ChoiceData.from_long(TABLE, **ROLES, opt_out="E"),
}
LOGS = {"q": "lognormal", "cost": "negative_lognormal"}


def fit(fixed="", random="", *, data="plain", shapes=None, correlated=False, classes=0, **more):
    """A recipe, which is fitted when it is called. Commas and a space separate terms."""

    @cache
    def fitted():
        names = {"fixed": fixed, "random": random}
        model = rc.Model(**{k: x.split(", ") for k, x in names.items() if x}, **more)
        estimator = rc.LatentClass(classes=classes, starts=2) if classes else rc.MultinomialLogit()
        if random and not classes:
            how = {"distributions": shapes, "correlated": correlated}
            estimator = rc.NormalMixedLogit(nodes=25, starts=1, **how)
        with warnings.catch_warnings(action="ignore", category=rc.RcgridWarning):
            return estimator.fit(model, DATA[data])

    return fitted


def nests(*members, shared=False):
    return rc.NestedLogit({each.lower(): [*each] for each in members}, shared=shared)


def logit(x, coefficients):
    return softmax(x @ coefficients.T, axis=1)


def sharper(x, coefficients):
    return softmax((x @ coefficients.T) ** 3, axis=1)


COST, BOTH, THREE = fit("cost"), fit("cost, q"), fit("cost, q, wait")
LARGER = fit("cost, wait, form", "q")
TRAIT = fit("cost", "q", traits="inc")
LOGGED = fit("cost", "q", shapes={"q": "lognormal"})
TWO, CORRELATED = fit("", "q, cost"), fit("", "q, cost", correlated=True)
IN_MONEY = fit("q, wait, form", "cost", wtp_space="cost")
AB, AB_CD = fit("cost", kernel=nests("AB")), fit("cost, q", kernel=nests("BA", "CD"))
SHARED = fit("cost, q", kernel=nests("AB", "CD", shared=True))
PILL = {"form": "pill"}

NESTED = {
    "an offset that is estimated": (fit("cost", offset="0.8 * q"), BOTH),
    "the same offset": (fit("cost", offset="0.8 * q"), fit("cost, wait", offset="q * 4 / 5")),
    "an offset beside its term": (COST, fit("cost, q", offset="0.8 * q")),
    "a sum": (fit("cost + 2 * wait, q"), THREE),
    "logarithms": (fit("log(q / cost)"), fit("log(q), log(cost)")),
    "a kink": (COST, fit("min(cost,2), max(cost - 2,0)")),
    "a slope among levels": (fit("q, size"), fit("q, size", data="levels")),
    "merged levels": (fit("q, form != 'jab'"), fit("q, form", reference=PILL)),
    "codings": (fit("form"), fit("q, form", coding="effects", reference=PILL)),
    "slopes by group": (COST, fit("cost:sex")),
    "slopes by alternative": (fit("gap"), fit(by_alternative=["gap"])),
    "bases": (
        fit(by_alternative=["inc"], constants=True),
        fit("q", by_alternative=["inc"], constants=True, base="C"),
    ),
    "a label for a constant": (fit("q, alt == 'B'"), fit("q", constants=True)),
    "an opt-out": (fit("inc", data="opt-out"), fit("q, constant[E]:inc", data="opt-out")),
    "a product for a trait": (fit("cost, q, inc:q"), TRAIT),
    "a fixed scale": (BOTH, fit("q, wait", wtp_space="cost")),
    "a random scale": (BOTH, IN_MONEY),
    "a lognormal": (BOTH, LOGGED),
    "correlations": (TWO, CORRELATED),
    "a sum of correlated normals": (fit("", "q - cost"), CORRELATED),
    "correlated lognormals in money": (
        fit("", "q, cost", shapes=LOGS),
        fit("", "q, cost", shapes={"q": "lognormal"}, correlated=True, wtp_space="cost"),
    ),
    "one more nest": (AB, AB_CD),
    "nests that part": (SHARED, AB_CD),
    "a nest": (BOTH, SHARED),
    "one function": (fit("cost", kernel=logit), fit("cost, q", kernel=logit)),
    "classes": (fit("cost", "q", classes=2), fit("", "q, cost", classes=2, traits="inc")),
}
NOT_NESTED = {
    "an offset more": (COST, fit("cost, q", offset="0.1 * wait"), "offset"),
    "an offset less": (fit("cost", offset="0.1 * wait"), BOTH, "offset"),
    "another threshold": (fit("q > 2"), fit("cost, q > 2.5"), "no term 'q > 2'"),
    "another curve": (fit("log(q)"), BOTH, "no term"),
    "another level": (fit("form[jab]"), fit("q, form[pill]"), "no term"),
    "another alternative": (fit("constant[B]"), fit("q, constant[C]"), "no term"),
    "a trait less": (TRAIT, LARGER, r"shift\(q, inc\)"),
    "a trait of a log less": (
        fit("cost", "q", shapes={"q": "lognormal"}, traits="inc"),
        fit("cost, q:inc, wait", "q", shapes={"q": "lognormal"}),
        "lacks traits",
    ),
    "a trait of classes less": (
        fit("cost", "q", classes=2, traits="inc"),
        fit("cost, wait, form", "q", classes=2),
        "lacks traits",
    ),
    "no correlations": (CORRELATED, fit("wait, form", "q, cost"), "independent"),
    "a sum of independent normals": (fit("", "q - cost"), TWO, "same way"),
    "another shape": (LOGGED, LARGER, "same way"),
    "a random price and a random scale": (
        fit("q", "cost", shapes={"cost": "negative_lognormal"}),
        IN_MONEY,
        "same way",
    ),
    "other nests": (AB, fit("cost, q", kernel=nests("AC")), "its kernel"),
    "a wider nest": (AB, fit("cost, q", kernel=nests("ABC")), "its kernel"),
    "a nest that is tied to another": (AB, SHARED, "its kernel"),
    "another function": (fit("cost", kernel=sharper), fit("cost, q", kernel=logit), "its kernel"),
}
pytestmark = pytest.mark.filterwarnings("ignore:.*(report robust_p|did not converge)")


@pytest.mark.parametrize("pair", NESTED)
def test_nested_models_are_tested_without_a_word_however_they_are_spelt(pair):
    small, large = (each() for each in NESTED[pair])
    assert rc.likelihood_ratio(small, large).df == len(large.parameters) - len(small.parameters)


@pytest.mark.parametrize("pair", NOT_NESTED)
def test_models_that_are_not_nested_are_refused_or_warned_of(pair):
    small, large, cause = NOT_NESTED[pair]
    with pytest.raises((rc.SpecificationError, rc.RcgridWarning), match=f"contain.*{cause}"):
        rc.likelihood_ratio(small(), large())


def test_saved_fits_are_judged_alike(tmp_path):
    def saved(recipe):
        recipe().save(tmp_path / "fit.nc")
        return rc.load(tmp_path / "fit.nc")

    small, large = NESTED["one function"]
    assert rc.likelihood_ratio(saved(small), large()).df == 1
    with pytest.raises(rc.SpecificationError, match="its kernel"):
        rc.likelihood_ratio(saved(AB), saved(SHARED))


def test_only_the_new_spread_among_correlated_normals_is_on_the_boundary():
    small, large = NESTED["a sum of correlated normals"]
    assert len(rc.likelihood_ratio(small(), large()).boundary) == 1


def test_the_design_effect_is_that_of_the_restriction_and_not_of_its_spelling():
    small = fit("cost + wait, q", data="weighted")()
    spellings = "cost + wait, q, wait", "cost, q, wait"
    dropped, tied = (rc.likelihood_ratio(small, fit(x, data="weighted")()) for x in spellings)
    errors = fit(spellings[0], data="weighted")().parameters.loc["wait"]
    effect = (errors.robust_std_error / errors.std_error) ** 2
    expected = chi2.sf(dropped.statistic / effect, 1)
    assert [dropped.robust_p, tied.robust_p] == pytest.approx([expected] * 2, rel=1e-3)
