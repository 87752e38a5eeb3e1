"""An estimating function that knows its start and its parameters' names, and stacks of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmest.engine.layout import Layout, as_parameters, written_leaves
from jaxmest.errors import DataError, listed

Psi = Callable[[Any, Any], Any]
Path = tuple[Any, ...]


class Requirement(NamedTuple):
    """A test of one row that explains a ψ that is not finite."""

    holds: Callable[[Any], Any]
    message: str


class Caution(NamedTuple):
    """A test of a finished fit, whose message is a warning.

    Attributes:
        values: Takes θ and one observation, and returns named values. It is traced by JAX.
        applies: Takes those values as NumPy arrays, rows first, then each row's weight as it was
            given (times its frequency), and its frequency. Rows with no weight are left out.
        is_of_weights: Whether it can apply only where the weights are whole numbers, not all one.
    """

    values: Callable[[Any, Any], Mapping[str, Any]]
    applies: Callable[[Mapping[str, np.ndarray], np.ndarray, np.ndarray], bool]
    message: str
    is_of_weights: bool = False

    def under(self, key: Any) -> "Caution":
        """The same test, for the member of a stack at `key`."""
        return self._replace(values=lambda theta, obs: self.values(theta[key], obs))


@dataclass(frozen=True, eq=False)
class Equation:
    """A prebuilt estimating function. Call it as `psi(theta, obs)`.

    Attributes:
        function: ψ for one observation.
        start: Takes the data (rows first) and weights that sum to one, and returns a θ. It is
            traced by JAX. Rows of weight zero repeat a real row.
        labels: Names for the entries of array parameters, by their path in θ.
        held: Paths of parameters that stay at what `start` gives, such as a bandwidth.
        efficient: Returns replacements for some entries of ψ, whose sandwich is then the
            influence-function variance.
        requirements: What the data must satisfy. ψ is NaN in a row that does not.
        cautions: When a fit's intervals cannot be trusted.
    """

    function: Psi
    start: Callable[[Any, Any], Any] | None = None
    labels: Mapping[Path, Sequence[str]] = field(default_factory=dict)
    held: tuple[Path, ...] = ()
    efficient: Psi | None = None
    requirements: tuple[Requirement, ...] = ()
    cautions: tuple[Caution, ...] = field(default=(), kw_only=True)

    def __call__(self, theta: Any, obs: Any) -> Any:
        return self.function(theta, obs)


def hold(value: jax.Array) -> jax.Array:
    """The equation of a held parameter: zero at any value, with a bread of one."""
    return jax.lax.stop_gradient(value) - value


def count_numbers(tree: Any) -> int:
    return sum(map(np.size, jax.tree.leaves(tree)))


def check_length(value: Any, theta: Any, name: str = "ψ") -> None:
    returned, needed = count_numbers(value), count_numbers(theta)
    if returned != needed:
        hint = " For more equations than parameters, use jm.gmm." if returned > needed else ""
        raise DataError(
            f"{name} returns {returned} numbers for one observation, but has {needed} parameters. "
            f"Return one equation for each parameter, or change theta0.{hint}"
        )


def _checked_start(theta0: Any) -> Any:
    try:
        given = as_parameters(theta0)
    except (TypeError, ValueError) as error:
        raise DataError(f"theta0 must hold numbers only ({error}).") from error
    leaves = jax.tree.leaves(given)
    if not count_numbers(leaves):
        raise DataError("theta0 is empty. Give a starting value for each parameter.")
    if not all(np.isfinite(x).all() for x in leaves if isinstance(x, np.ndarray)):
        raise DataError("theta0 is not finite. Give finite starting values.")
    return given


def _with_start(equation: Equation, theta0: Any) -> Equation:
    own_start = equation.start
    if theta0 is None:
        if own_start is None:
            raise DataError(
                "theta0 is None, but only prebuilt equations know their own start. "
                "Give a starting value for each parameter."
            )
        return equation
    given = _checked_start(theta0)
    if own_start is None:
        return replace(equation, start=lambda data, weights: given)

    def start(data: Any, weights: Any) -> Any:
        own = as_parameters(own_start(data, weights))
        layout, leaves = Layout.of(own), written_leaves(own)
        if isinstance(own, Mapping) and isinstance(given, Mapping) and set(given) <= set(own):
            values = written_leaves({**own, **given}, own)
        else:
            values = written_leaves(given, own)
        if [np.shape(x) for x in values] != list(layout.shapes):
            expected = jax.tree.map(np.shape, layout.unravel(np.zeros(layout.size)))
            raise DataError(
                f"theta0 must have the shapes {expected} for this equation, or be None."
            )
        is_held = [any(p[: len(h)] == h for h in equation.held) for p in layout.paths]
        chosen = [x if held else y for x, y, held in zip(leaves, values, is_held, strict=True)]
        return layout.treedef.unflatten(chosen)

    return replace(equation, start=start)


def _stack(members: Mapping[Any, Any], theta0: Any) -> Equation:
    theta0 = dict.fromkeys(members) if theta0 is None else theta0
    if not isinstance(theta0, Mapping) or not members:
        raise DataError("For a stack, theta0 must be a dict with the stack's keys.")
    unknown = set(theta0) - set(members)
    absent = [k for k, psi in members.items() if k not in theta0 and not isinstance(psi, Equation)]
    if unknown or absent:
        raise DataError(
            f"The stack has the keys {listed(members)}, but theta0 has {listed(theta0)}. "
            "Give both the same keys."
        )
    parts = {key: as_equation(psi, theta0.get(key)) for key, psi in members.items()}

    def function(theta: Any, obs: Any) -> dict[Any, Any]:
        values, so_far = {}, _EarlierParameters()
        for key, part in parts.items():
            so_far[key] = theta[key]
            is_self_contained = isinstance(members[key], Equation | Mapping)
            values[key] = part(theta[key] if is_self_contained else _EarlierParameters(so_far), obs)
            check_length(values[key], theta[key], f"The stack's {key!r}")
        return values

    def start(data: Any, weights: Any) -> dict[Any, Any]:
        return {key: part.start(data, weights) for key, part in parts.items() if part.start}

    return Equation(
        function,
        start,
        labels={(k, *path): x for k, part in parts.items() for path, x in part.labels.items()},
        held=tuple((key, *path) for key, part in parts.items() for path in part.held),
        requirements=tuple(rule for part in parts.values() for rule in part.requirements),
        cautions=tuple(x.under(key) for key, part in parts.items() for x in part.cautions),
    )


class _EarlierParameters(dict[Any, Any]):
    def __missing__(self, key: Any) -> Any:
        raise DataError(
            f"The stack's {list(self)[-1]!r} reads {key!r}, but sees only the parameters up to "
            f"its own: {listed(self)}. Check the spelling, and list the stack in dependency order."
        )


jax.tree_util.register_pytree_node(
    _EarlierParameters,
    lambda node: (list(node.values()), tuple(node)),
    lambda keys, values: _EarlierParameters(zip(keys, values, strict=True)),
)


def as_equation(psi: Any, theta0: Any) -> Equation:
    """Any form of ψ that `mestimate` accepts, with its start."""
    if isinstance(psi, Mapping):
        return _stack(psi, theta0)
    if not callable(psi):
        raise DataError(
            f"psi must be a function psi(theta, obs), a dict of them, or something from "
            f"jm.equations, not {type(psi).__name__}."
        )
    return _with_start(psi if isinstance(psi, Equation) else Equation(psi), theta0)
