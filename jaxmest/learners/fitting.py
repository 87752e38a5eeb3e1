"""Copy, fit and query one scikit-learn estimator, whatever its kind."""

from collections.abc import Iterator
from inspect import Parameter, signature
from typing import Any, Protocol

import numpy as np

from jaxmest.errors import DataError, import_extra


class Learner(Protocol):
    """A scikit-learn estimator or pipeline."""

    def fit(self, X: Any, y: Any) -> Any: ...

    def predict(self, X: Any) -> Any: ...


def take_rows(features: Any, rows: np.ndarray) -> Any:
    """Rows of an array or a pandas frame, by position."""
    return features.iloc[rows] if hasattr(features, "iloc") else features.take(rows, axis=0)


def is_binary(target: np.ndarray) -> bool:
    """Whether every value is 0 or 1."""
    return bool(np.all((target == 0) | (target == 1)))


def checked_weights(weights: Any, n: int) -> np.ndarray:
    """Sample weights as float64, or an error if they cannot weigh n rows."""
    values = np.asarray(weights, dtype=np.float64)
    if values.shape != (n,):
        raise DataError(f"Give one weight for each of the {n} rows, not {values.shape}.")
    if not (values.min() >= 0 and 0 < values.max() < np.inf):
        raise DataError("Sample weights must be finite, not negative, and not all zero.")
    return values


def check_learner(learner: Any, role: str) -> None:
    """Refuse anything that is not an estimator able to give a conditional mean."""
    if isinstance(learner, type):
        raise DataError(f"{role} is a class. Pass an instance: {learner.__name__}().")
    # A stacking estimator shows no predict until it is fitted, but its class does.
    if not all(hasattr(learner, x) or hasattr(type(learner), x) for x in ("fit", "predict")):
        raise DataError(
            f"{role} must be a scikit-learn estimator, with fit and predict, not {learner!r}."
        )


def selects_columns(learner: Any) -> bool:
    """Whether a ColumnTransformer is anywhere in the learner, which may then need column names."""
    if isinstance(learner, dict):
        return any(map(selects_columns, learner.values()))
    if isinstance(learner, list | tuple):
        return any(map(selects_columns, learner))
    if isinstance(learner, type) or not hasattr(learner, "get_params"):
        return False
    return hasattr(learner, "transformers") or selects_columns(learner.get_params(deep=False))


def seeded_copy(learner: Any, seed: int) -> Any:
    """An unfitted copy in which each `random_state` left at None is set from the seed."""
    copy = import_extra("sklearn.base", "learn").clone(learner, safe=False)
    parameters = copy.get_params() if hasattr(copy, "get_params") else {}
    for position, (name, value) in enumerate(parameters.items()):
        own_name = name.rpartition("__")[2]
        if own_name == "random_state" and value is None:
            copy.set_params(**{name: _derived_seed(seed, position)})
        elif own_name == "cv" and getattr(value, "random_state", 0) is None:
            # A splitter is not an estimator, so set_params does not reach into it.
            value.random_state = _derived_seed(seed, position)
    return copy


def weight_arguments(learner: Any, role: str) -> list[str]:
    """The arguments of `fit` that carry sample weights to the model itself.

    Raises:
        DataError: If the model would ignore the weights.
    """
    names = _routes(learner, "sample_weight")
    if not names:
        raise DataError(
            f"{role} ({_describe(learner)}) takes no sample_weight, so it would ignore the "
            "weights. Choose a learner that takes them."
        )
    return names


def fit_copy(
    learner: Any,
    features: Any,
    target: np.ndarray,
    *,
    weights: np.ndarray | None,
    clusters: np.ndarray | None,
    seed: int,
    role: str,
    is_proven: bool = False,
    classes: int = 2,
) -> Any:
    """Fit a seeded copy of the learner and return it; the original is not touched.

    A learner `is_proven` if it is seeded already and a copy of it has been fitted. Its parameters
    then need no more checking, which is a good part of a small fit.
    """
    sklearn = import_extra("sklearn", "learn")
    model = sklearn.clone(learner, safe=False) if is_proven else seeded_copy(learner, seed)
    if is_classifier(model):
        _check_classification(model, target, classes, role)
        target = target.astype(np.int64)
    arguments = {}
    if weights is not None:
        arguments.update(dict.fromkeys(weight_arguments(model, role), weights))
    if clusters is not None:
        arguments.update(dict.fromkeys(_routes(model, "groups"), clusters))
    for part in _parts_with_group_splitters(model):
        if clusters is None:
            raise DataError(f"{role} splits its folds by group, so it needs cluster=.")
        part.cv = list(part.cv.split(features, target, clusters))
    # With routing on, scikit-learn refuses the step__argument names used here.
    with sklearn.config_context(
        enable_metadata_routing=False, skip_parameter_validation=is_proven or None
    ):
        model.fit(features, target, **arguments)
    if is_classifier(model) and not hasattr(model, "predict_proba"):
        raise DataError(
            f"{role} ({_describe(model)}) gives classes but no probabilities. Choose a classifier "
            "with predict_proba, or wrap this one in CalibratedClassifierCV."
        )
    if not hasattr(model, "predict"):
        raise DataError(f"{role} ({_describe(model)}) cannot predict. End it with a model.")
    return model


def _parts_with_group_splitters(model: Any) -> Iterator[Any]:
    """The parts that see every row and split them by group, but whose fit takes no groups."""
    if (splitter := getattr(model, "cv", None)) is not None:
        if "Group" in type(splitter).__name__ and not _routes(model, "groups"):
            yield model
    elif not hasattr(model, "max_samples"):
        named = [*getattr(model, "steps", ()), *getattr(model, "estimators", ())]
        wrapped = [getattr(model, name, None) for name in ("estimator", "regressor")]
        for part in (*(part for _, part in named), *wrapped):
            if hasattr(part, "fit"):
                yield from _parts_with_group_splitters(part)


def predict_mean(model: Any, features: Any, role: str) -> np.ndarray:
    """The probability of a 1 from a classifier, or a regressor's prediction."""
    if is_classifier(model):
        values = np.asarray(model.predict_proba(features), dtype=np.float64)
        values = values[:, list(getattr(model, "classes_", (0, 1))).index(1)]
    else:
        values = np.asarray(model.predict(features), dtype=np.float64).reshape(-1)
    if len(values) != len(features):
        raise DataError(f"{role} gave {len(values)} predictions for {len(features)} rows.")
    if not np.isfinite(values).all():
        raise DataError(
            f"{role} ({_describe(model)}) gave {np.sum(~np.isfinite(values))} predictions that "
            "are NaN or infinite. Rescale the features or choose another learner."
        )
    return values


def _derived_seed(seed: int, position: int) -> int:
    return int(np.random.SeedSequence([seed, position]).generate_state(1)[0] >> 1)


def _describe(learner: Any) -> str:
    steps = getattr(learner, "steps", None)
    return f"a pipeline ending in {_describe(steps[-1][1])}" if steps else type(learner).__name__


def is_classifier(model: Any) -> bool:
    try:
        kind = model.__sklearn_tags__().estimator_type
    except AttributeError:
        kind = getattr(model, "_estimator_type", None)
    return hasattr(model, "predict_proba") if kind is None else kind == "classifier"


def _check_classification(model: Any, target: np.ndarray, classes: int, role: str) -> None:
    if not np.isin(target, range(classes)).all():
        raise DataError(
            f"{role} ({_describe(model)}) is a classifier, but its target has values other than "
            "0 and 1. Use a regressor."
        )
    if target.min() == target.max():
        raise DataError(
            f"{role} cannot be fitted: its {len(target)} training rows hold only one class "
            f"({target[0]:.0f}). The other class is absent, or lies wholly in one fold or cluster. "
            "Use other folds, or none."
        )
    if len(np.unique(target)) < classes:
        raise DataError(f"{role} cannot be fitted: its training rows lack an arm. Use other folds.")


def _routes(learner: Any, argument: str) -> list[str]:
    """The names under which `learner.fit` passes an argument on to its final model."""
    if steps := getattr(learner, "steps", None):
        by_step = [
            [f"{name}__{route}" for route in _routes(step, argument)] for name, step in steps
        ]
        return [route for routes in by_step for route in routes] if by_step[-1] else []
    if not hasattr(learner, "fit"):
        return []
    parameters = signature(learner.fit).parameters
    forwards = any(item.kind is Parameter.VAR_KEYWORD for item in parameters.values())
    if argument == "groups":
        return [argument] if argument in parameters else []
    wrapped = [getattr(learner, name, None) for name in ("estimator", "regressor")]
    inner = next((model for model in wrapped if hasattr(model, "fit")), None)
    if argument in parameters:
        # Some wrappers take weights and then withhold them from a model that has no use for them.
        return [argument] if inner is None or argument in _routes(inner, argument) else []
    if not forwards:
        return []
    if inner is not None:
        return _routes(inner, argument)
    members = [model for _, model in getattr(learner, "estimators", ()) if model != "drop"]
    return [argument] if members and all(argument in _routes(m, argument) for m in members) else []
