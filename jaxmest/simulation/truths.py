"""True values as the user gives them, matched to a study's parameters."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pandas as pd

from jaxmest.errors import DataError, listed


def _is_named(values: pd.Series, key: Any, names: Sequence[str]) -> bool:
    """Whether labels can say which value is whose, among the parameters of one key of θ.

    They cannot if the Series has none, or if the parameters are only numbered, as in "theta[0]".
    """
    own = [name for name in names if key is None or name.startswith(f"{key}[")]
    stem = re.escape("theta" if key is None else str(key))
    are_numbered = bool(own) and all(re.fullmatch(stem + r"(\[[\d, ]+\])?", x) for x in own)
    if are_numbered and not values.index.isin([*own, "theta"]).any():
        return False
    return not values.index.equals(pd.RangeIndex(len(values)))


def _as_dict(values: pd.Series) -> dict[Any, Any]:
    if values.index.has_duplicates:
        repeated = values.index[values.index.duplicated()].unique()
        raise DataError(f"truth has {listed(repeated)} more than once. Give each one value.")
    if values.index.nlevels > 1:
        return {key: _as_dict(values[key]) for key in values.index.unique(0)}
    return dict(values.items())


def _by_name(key: Any, values: pd.Series, names: Sequence[str]) -> dict[Any, Any]:
    """A Series for one key of θ, such as "x" for "beta[x]"."""
    full = {label: f"{key}[{label}]" for label in values.index}
    return {x if full[x] not in names else full[x]: value for x, value in _as_dict(values).items()}


def without_pandas(truth: Any, scenarios: Sequence[Hashable], names: Sequence[str]) -> Any:
    """The truth with each labelled Series or frame as a dict, so that its labels count."""
    if isinstance(truth, pd.DataFrame):
        if scenarios and set(scenarios) <= set(truth.columns):
            truth = dict(truth.items())
        elif scenarios and set(scenarios) <= set(truth.index):
            truth = dict(truth.iterrows())
        elif truth.shape[1] == 1 and (len(truth) > 1 or truth.index[0] in names):
            truth = truth.iloc[:, 0]
        elif len(truth) == 1:
            truth = truth.iloc[0]
        else:
            raise DataError(
                "A frame of true values needs a row or a column for each scenario. Or give one "
                'of its columns, or a dict such as {"ate": 1}.'
            )
    if isinstance(truth, pd.Series):
        is_by_scenario = bool(scenarios) and set(truth.index.unique(0)) >= set(scenarios)
        is_named = is_by_scenario or _is_named(truth, None, names)
        return _as_dict(truth) if is_named else truth.to_numpy()
    if not isinstance(truth, Mapping):
        return truth
    found: dict[Any, Any] = {}
    for key, value in truth.items():
        if key in scenarios:
            found[key] = without_pandas(value, (), names)
        elif isinstance(value, pd.Series) and _is_named(value, key, names) and key not in names:
            found |= _by_name(key, value, names)
        else:
            found[key] = value
    return found
