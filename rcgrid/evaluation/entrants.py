"""What a comparison scores: each model with each of its estimators, under one name."""

from collections.abc import Mapping

from rcgrid.errors import SpecificationError
from rcgrid.estimators.base import Estimator, require_estimator
from rcgrid.estimators.parametric.logit import MultinomialLogit
from rcgrid.estimators.parametric.normal import NormalMixedLogit
from rcgrid.estimators.squares.elastic_net import ElasticNet
from rcgrid.estimators.squares.fkrb import FKRB
from rcgrid.results.fit import Fit
from rcgrid.spec.model import Model

type Estimators = Mapping[str, Estimator | Fit]
type Models = Mapping[str, Model | tuple[Model, Estimator | Estimators]]


def default_estimators() -> dict[str, Estimator]:
    from rcgrid.estimators.mixtures.dirichlet import DirichletMixture

    return {
        "fkrb": FKRB(),
        "elastic_net": ElasticNet(),
        "dirichlet": DirichletMixture(),
        "normal": NormalMixedLogit(),
    }


def read_entrants(
    models: Model | Models, estimators: Estimators | None
) -> dict[str, tuple[Model, dict[str, Estimator | Fit]]]:
    """By each model's name, the model and its estimators under their names in the comparison."""
    if not isinstance(models, Mapping):
        return {"": (models, _checked(default_estimators() if estimators is None else estimators))}
    if not models or not all(isinstance(name, str) and name for name in models):
        raise SpecificationError(
            'Give each model a name, as in {"linear": model, "logarithmic": other}.'
        )
    found = {}
    for name, given in models.items():
        is_pair = isinstance(given, tuple | list) and len(given) == 2
        model, own = given if is_pair else (given, estimators)  # type: ignore[misc]
        if not isinstance(model, Model):
            raise SpecificationError(
                f"{name!r} must be an rc.Model, or a pair of a model and its own estimator, not a "
                f"{type(model).__name__}. The call is rc.compare(models, data, estimators)."
            )
        if own is None:
            own = default_estimators() if model.random else {"logit": MultinomialLogit()}
        own = _checked({name: own} if is_pair and not isinstance(own, Mapping) else own)
        named = {f"{name}: {key}" if len(own) > 1 else name: each for key, each in own.items()}
        found[name] = model, named
    names = [name for _, own in found.values() for name in own]
    if len(set(names)) < len(names):
        raise SpecificationError("Two fits would have one name. Leave colons out of the names.")
    return found


def _checked(estimators: object) -> dict[str, Estimator | Fit]:
    if not (
        isinstance(estimators, Mapping)
        and estimators
        and all(isinstance(name, str) for name in estimators)
    ):
        raise SpecificationError(
            'estimators must map names to estimators, as in {"fkrb": rc.FKRB(), "enet": '
            "rc.ElasticNet()}."
        )
    for name, each in estimators.items():
        if not isinstance(each, Fit):
            require_estimator(each, repr(name))
    return dict(estimators)


def flattery_warnings(estimators: Estimators, unit: str) -> list[str]:
    return [
        f"{name} rests on an earlier Fit, which has seen the held-out {unit} if it came from this "
        "data, so its score is flattered. Pass the estimator in place of the Fit."
        for name, each in estimators.items()
        if isinstance(each, Fit) or each.rests_on_a_fit
    ]
