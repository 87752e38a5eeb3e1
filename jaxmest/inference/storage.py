"""Results as JSON files, which hold no code and no row of the data.

A file is {"library": "jaxmest", "format_version": 1, "sha256": ..., "result": ...}. In the result,
an object with one key stands for a value that JSON lacks, and the key says which kind. A class's
fields are stored by name, so a field that is added later needs a default.
"""

import base64
import hashlib
import inspect
import json
import os
from collections import OrderedDict, namedtuple
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np
import pandas as pd

from jaxmest.arguments import known_options, known_options_of_methods
from jaxmest.engine.numerics.layout import Layout
from jaxmest.errors import DataError

FORMAT_VERSION = 1
# The dataclasses and named tuples that a file may hold, by module. A file names only the class.
_STORED = {
    "jaxmest.causal.api.cox": ("PooledCoxFit", "CoxFit"),
    "jaxmest.causal.result": ("CausalFit", "PointFit", "DoublyRobustFit", "LongitudinalFit"),
    "jaxmest.causal.api.survival": ("PooledSurvivalFit", "SurvivalFit"),
    "jaxmest.engine.programs.replicates": ("Outcome",),
    "jaxmest.equations.causal.treatment": ("Ratio",),
    "jaxmest.inference.api.batch": ("BatchFit",),
    "jaxmest.inference.results.estimates": ("WaldTest", "LogRatios", "Estimates"),
    "jaxmest.inference.results.fit": ("Fit",),
    "jaxmest.inference.api.gmm": ("GmmFit",),
    "jaxmest.inference.results.pooling": ("PooledFit", "PooledGlmFit"),
    "jaxmest.inference.results.prediction": ("Predictions", "GlmFit"),
    "jaxmest.inference.variance": ("Factors", "Variance"),
    "jaxmest.inference.variance.freedom": ("Satterthwaite", "Domains", "BarnardRubin"),
    "jaxmest.simulation.checkpoint": ("Checkpoint",),
    "jaxmest.simulation.sample_size": ("SampleSize",),
    "jaxmest.simulation.study": ("Coding", "Record", "Setting", "Study"),
}
_MODULE_OF = {name: module for module, names in _STORED.items() for name in names}


def _stored_class(name: str) -> type | None:
    """No other class is ever built from a file."""
    return getattr(import_module(_MODULE_OF[name]), name) if name in _MODULE_OF else None


def _encoded_array(array: np.ndarray) -> Any:
    if array.dtype.kind not in "biuf":
        return {"objects": [_encoded(item) for item in array.tolist()]}
    little = array.astype(array.dtype.newbyteorder("<"))
    return {"array": [little.dtype.str, array.shape, base64.b64encode(little.tobytes()).decode()]}


def _encoded_tree(node: Any) -> Any:
    """A pytree of θ. A class of the user's own becomes a named tuple, or else a dict."""
    if node is None or isinstance(node, np.ndarray):
        return node if node is None else {"leaf": node.shape}
    if isinstance(node, Mapping):
        return {"ordered": [[_encoded(key), _encoded_tree(x)] for key, x in node.items()]}
    if type(node) in (list, tuple):
        children = list(map(_encoded_tree, node))
        return children if type(node) is list else {"tuple": children}
    branches = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)[0]
    names = [getattr(key, "name", None) for (key,), _ in branches]
    children = [_encoded_tree(child) for _, child in branches]
    if all(name and name.isidentifier() and name[0] != "_" for name in names):
        return {"named": [names, children]}
    return {"ordered": list(enumerate(children))}


def _encoded(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if _stored_class(type(value).__name__) is type(value):
        names = inspect.signature(type(value)).parameters
        return {type(value).__name__: {name: _encoded(getattr(value, name)) for name in names}}
    if isinstance(value, np.ndarray):
        return _encoded_array(value)
    if isinstance(value, Layout):
        return {"layout": _encoded_tree(value.treedef.unflatten(map(np.zeros, value.shapes)))}
    if isinstance(value, pd.DataFrame):
        columns = {name: values.to_numpy() for name, values in value.items()}
        return {"frame": list(map(_encoded, (columns, list(value.index), list(value.index.names))))}
    if isinstance(value, Mapping):
        return {"dict": [[_encoded(key), _encoded(item)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        items = list(map(_encoded, value))
        return items if isinstance(value, list) else {"tuple": items}
    raise DataError(
        f"A file cannot hold {value!r}, which names part of this result. Use text or numbers as "
        "names, or pickle it."
    )


def _frame(columns: dict[Any, np.ndarray], labels: list[Any], names: list[Any]) -> pd.DataFrame:
    index = pd.MultiIndex.from_tuples(labels) if len(names) > 1 else pd.Index(labels)
    return pd.DataFrame(columns, index.set_names(names))


def _array(dtype: str, shape: list[int], text: str) -> np.ndarray:
    return np.frombuffer(base64.b64decode(text), np.dtype(dtype)).reshape(shape).copy()


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_decoded, value))
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if (cls := _stored_class(kind)) is not None:
        return cls(**{name: _decoded(field) for name, field in content.items()})
    builders = {
        "float": float,
        "array": lambda parts: _array(*parts),
        "objects": lambda items: np.array(items, dtype=object),
        "frame": lambda parts: _frame(*parts),
        "dict": dict,
        "tuple": tuple,
        "layout": Layout.of,
        "leaf": lambda shape: np.broadcast_to(0.0, shape),
        "ordered": OrderedDict,
        "named": lambda parts: namedtuple("Parameters", parts[0])(*parts[1]),
    }
    return builders[kind](_decoded(content))  # type: ignore[operator]


def _digest(result: Any) -> str:
    return hashlib.sha256(json.dumps(result, sort_keys=True).encode()).hexdigest()


class WriteError(DataError, OSError):
    """The system refused to write a file."""


def write_atomically(path: str | os.PathLike[str], text: str) -> None:
    """Replace a file's contents, so that a crash leaves either the old ones or the new."""
    name, target = os.fspath(path), Path(os.path.realpath(path))
    try:
        if target.is_dir() or not target.parent.is_dir():
            raise DataError(f"Cannot write {name}: give a file name in a folder that exists.")
        _replace_contents(target, text)
    except OSError as error:
        raise WriteError(
            f"Cannot write {name}: {error.strerror or error}. Choose another name or folder."
        ) from error


def _replace_contents(target: Path, text: str) -> None:
    # The target's own name may leave no room for a suffix.
    draft = target.with_name(f".jaxmest-{os.urandom(8).hex()}")
    try:
        with open(draft, "x", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


@known_options_of_methods
class Saveable:
    """A result that can be written to a file."""

    def __init_subclass__(cls) -> None:
        known_options_of_methods(cls)

    def _as_data(self) -> Self:
        """The result without whatever holds code or rows of the data."""
        return self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a JSON file, which `jm.load` and every later release read.

        The file holds no code and no row of the data, though names hold the levels of factors, and
        TMLE's `theta` holds the outcome's range. Choose the variance before saving.

        Args:
            path: The file, in a folder that exists. One that is there is replaced, atomically.

        Raises:
            DataError: The file cannot be written. If the system refused, it is an `OSError` too.
        """
        result = _encoded(self._as_data())
        header = {"library": "jaxmest", "format_version": FORMAT_VERSION, "sha256": _digest(result)}
        write_atomically(path, json.dumps(header | {"result": result}, allow_nan=False))


@known_options
def load(path: str | os.PathLike[str]) -> Any:
    """Read a result that its `save` method wrote.

    Args:
        path: The file. No code in it is ever run.

    Returns:
        A result of the class that was saved. It has `summary`, `theta`, `se`, `names`, `vcov`,
        `transform`, `wald`, `nuisance`, `notes` and the like. Members that need ψ or the rows, such
        as `with_variance`, `influence`, `predict`, `predictions` and `balance`, raise a
        `DataError`.

    Raises:
        DataError: The file is missing or damaged, is not a result, or has a newer format.

    Example:
        >>> data = {"x": [0, 1, 2, 3, 4, 5], "y": [1, 3, 4, 8, 9, 10]}
        >>> jm.glm(data, "y ~ x").with_variance("hc3").save("fit.json")
        >>> fit = jm.load("fit.json")
        >>> fit.names, fit.variance
        (['Intercept', 'x'], 'hc3')
    """
    name, remedy = os.fspath(path), "Restore it from a copy, or fit and save again."
    try:
        document = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise DataError(f"Cannot read {name}: {error.strerror}. Check the path.") from error
    except (ValueError, RecursionError) as error:
        raise DataError(
            f"{name} is damaged, or was not written by save(): it is not JSON. {remedy} For a "
            "pickle, use pickle.load."
        ) from error
    if not isinstance(document, dict) or document.get("library") != "jaxmest":
        raise DataError(f"{name} is not a jaxmest result. Give a file that save() wrote.")
    version = document.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise DataError(
            f"{name} has format version {version}, and this jaxmest reads up to {FORMAT_VERSION}. "
            "Upgrade to a newer jaxmest."
        )
    if version != FORMAT_VERSION or document.get("sha256") != _digest(document.get("result")):
        raise DataError(f"{name} is damaged: its contents do not match its checksum. {remedy}")
    try:
        return _decoded(document["result"])
    except (TypeError, ValueError, LookupError, AttributeError) as error:
        raise DataError(
            f"{name} is damaged, or holds something that this jaxmest lacks ({error!r}). Upgrade "
            "to a newer jaxmest, or fit and save again."
        ) from error
