"""An estimating function that knows its start and its parameters' names, and stacks of them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import takewhile
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmest.arguments import known_options_of_methods
from jaxmest.engine.numerics.layout import Layout, as_parameters, written_leaves
from jaxmest.equations.cautions import Caution
from jaxmest.equations.earlier import Visible, member_scope, takes_theta
from jaxmest.equations.labels import with_labels_of_start
from jaxmest.equations.selection import Factor, Psi, RowValue, Selection, Start
from jaxmest.equations.staged_starts import staged_start
from jaxmest.errors import DataError, listed

Path = tuple[Any, ...]


class Requirement(NamedTuple):
    """A test of one row that explains a ψ that is not finite.

    Attributes:
        holds: Whether a row passes: a function of `obs`, or of the equation's θ and `obs`.
        message: What a row must be like, such as "the dose must be above zero".
    """

    holds: Callable[..., Any]
    message: str

    def _is_met(self, theta: Any, obs: Any) -> Any:
        """Whether the row `obs` passes at `theta`."""
        return self.holds(theta, obs) if takes_theta(self.holds) else self.holds(obs)

    def _among(self, selection: Selection) -> Requirement:
        """The same test, which a row that `selection` leaves out passes."""
        return self._replace(
            holds=lambda theta, obs: (selection.weight(obs) == 0) | self._is_met(theta, obs)
        )


def _requirements_of(added: Selection, before: Selection) -> tuple[Requirement, ...]:
    """That each factor of `added` has a valid value, unless it or `before` leaves the row out."""

    def is_valid(factor: Factor, obs: Any) -> jax.Array:
        return ~jnp.isnan(factor(obs)) | ((before + added).weight(obs) == 0)

    return tuple(Requirement(partial(is_valid, x), x.rule) for x in added.factors)


@known_options_of_methods
@dataclass(frozen=True, eq=False)
class Equation:
    """An estimating function that knows its start and its parameters' names.

    The functions in `jm.equations` return these. Fit one with None for `theta0`, put it in a
    stack, or call it as `psi(theta, obs)`. Weights, clusters and batches work as for any ψ.

    Attributes:
        function: ψ for one observation.
        start: Takes the data (rows first) and weights that sum to one, and returns a θ. It is
            traced by JAX. Rows of weight zero repeat a real row.
        labels: Names for the entries of array parameters, by their path in θ. The path of θ
            itself is `()`.
        held: Paths of parameters that stay at what `start` gives, such as a bandwidth.
        efficient: Returns replacements for some entries of ψ, whose sandwich is then the
            influence-function variance.
        requirements: What the data must satisfy. ψ is NaN in a row that does not.
        cautions: The prebuilt equations' checks of a finished fit. Their form is not public.

    Example:
        >>> from jaxmest.equations.base import Equation
        >>> ratio = Equation(
        ...     lambda theta, obs: obs["events"] - theta * obs["years"],
        ...     start=lambda data, weights: 1.0,
        ...     labels={(): ["rate"]},
        ... )
        >>> data = {"events": np.array([0, 1, 2]), "years": np.array([3, 5, 4])}
        >>> jm.mestimate(ratio, None, data).summary()["estimate"].round(2).to_dict()
        {'rate': 0.25}
    """

    function: Psi
    start: Start | None = None
    labels: Mapping[Path, Sequence[str]] = field(default_factory=dict)
    held: tuple[Path, ...] = ()
    efficient: Psi | None = None
    requirements: tuple[Requirement, ...] = ()
    cautions: tuple[Caution, ...] = field(default=(), kw_only=True)

    def __call__(self, theta: Any, obs: Any) -> Any:
        return self.function(theta, obs)

    def where(self, rows: RowValue) -> Equation:
        """The same equation, fitted to some of the rows. The others may hold anything, NaN too.

        The fit's `n` is still that of all the data. The sandwich cannot allow for a choice of rows
        that moves with earlier parameters, since that is a step.

        Args:
            rows: True or 1 in the rows to use, and false or 0 in the others: a column's name, a
                function of `obs`, or a function of `(theta, obs)` that reads the earlier members
                of a stack.

        Returns:
            A new equation, with the same parameters and names.

        Example:
            >>> data = {"y": np.array([1, 3, np.nan]), "seen": np.array([True, True, False])}
            >>> fit = jm.mestimate(jm.equations.mean("y").where("seen"), None, data)
            >>> print(f"{fit.theta:.1f}")
            2.0
        """
        return self._selected(Selection((Factor(rows, is_condition=True),)))

    def weighted(self, weight: RowValue) -> Equation:
        """The same equation, with each row's ψ times a weight. A weight of zero leaves a row out.

        Args:
            weight: Zero or more, given like the `rows` of `where`. If it reads earlier members of
                a stack, the sandwich allows for their estimation.

        Returns:
            A new equation, with the same parameters and names.

        Example:
            >>> data = {"y": np.array([1, 2, 6]), "w": np.array([1, 1, 3])}
            >>> fit = jm.mestimate(jm.equations.mean("y").weighted("w"), None, data)
            >>> print(f"{fit.theta:.1f}")
            4.2
        """
        return self._selected(Selection((Factor(weight, is_condition=False),)))

    def _selected(self, selection: Selection) -> Equation:
        # A subclass may have put its ψ in __call__.
        function = self.function if type(self).__call__ is Equation.__call__ else self.__call__
        start, efficient = self.start, self.efficient
        before = getattr(self.function, "selection", Selection())
        inherited = (rule._among(selection) for rule in self.requirements)
        return Equation(
            selection.applied_to(function),
            None if start is None else selection.start(start, is_exact=bool(self.held)),
            self.labels,
            self.held,
            None if efficient is None else selection.applied_to(efficient),
            (*_requirements_of(selection, before), *inherited),
            cautions=tuple(caution.among(selection) for caution in self.cautions),
        )


class _MarkedPsi:
    """A ψ that is no `Equation`, since it reads a whole stack's θ, but has requirements."""

    @property
    def requirements(self) -> tuple[Requirement, ...]:
        """As for an `Equation`."""
        return ()


def hold(value: jax.Array) -> jax.Array:
    """The equation of a parameter that `Equation.held` names, and so stays at its start.

    Args:
        value: The parameter.

    Returns:
        Its entry of ψ: zero at any value, with a bread of one.
    """
    return jax.lax.stop_gradient(value) - value


def count_numbers(tree: Any) -> int:
    """How many numbers the arrays of `tree` hold in all."""
    return sum(map(np.size, jax.tree.leaves(tree)))


def check_length(value: Any, theta: Any, name: str = "ψ") -> None:
    """Raise a `DataError` unless `value`, which `name` returned, is as long as `theta`."""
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
    labels = with_labels_of_start(equation.labels, theta0)
    if own_start is None:
        return replace(equation, start=lambda data, weights: given, labels=labels)

    def start(data: Any, weights: Any) -> Any:
        own = as_parameters(own_start(data, weights))
        layout, leaves = Layout.of(own), written_leaves(own)
        if isinstance(own, Mapping) and isinstance(given, Mapping) and set(given) <= set(own):
            values = list(written_leaves({**own, **given}, own))
        else:
            values = list(written_leaves(given, own))
        if [np.shape(x) for x in values] != list(layout.shapes):
            expected = jax.tree.map(np.shape, layout.unravel(np.zeros(layout.size)))
            raise DataError(
                f"theta0 must have the shapes {expected} for this equation, or be None."
            )
        for at, path in enumerate(layout.paths):
            if any(path[: len(held)] == held for held in equation.held):
                values[at] = leaves[at]
        return layout.treedef.unflatten(values)

    return replace(equation, start=start, labels=labels)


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

    held = tuple((key, *path) for key, part in parts.items() for path in part.held)

    def call(key: Any, function: Psi, theta: Any, obs: Any) -> Any:
        """A function of one member's, given what that member may read."""
        earlier = {name: theta[name] for name in takewhile(lambda name: name != key, parts)}
        is_self_contained = isinstance(members[key], Equation | Mapping)
        own = theta[key] if is_self_contained else Visible.to(key, earlier | {key: theta[key]})
        with member_scope(key, earlier):
            return function(own, obs)

    def scores(keys: Iterable[Any], theta: Any, obs: Any) -> dict[Any, Any]:
        values = {}
        for key in keys:
            values[key] = call(key, parts[key], theta, obs)
            check_length(values[key], theta[key], f"The stack's {key!r}")
        return values

    def start(data: Any, weights: Any) -> dict[Any, Any]:
        starts = {key: part.start for key, part in parts.items() if part.start}
        return staged_start(
            lambda theta, obs: scores(theta, theta, obs), starts, held, data, weights
        )

    return Equation(
        partial(scores, parts),
        start,
        labels={(k, *path): x for k, part in parts.items() for path, x in part.labels.items()},
        held=held,
        requirements=tuple(
            rule._replace(holds=partial(call, key, rule._is_met))
            for key, part in parts.items()
            for rule in part.requirements
        ),
        cautions=tuple(
            caution._replace(values=partial(call, key, caution.values))
            for key, part in parts.items()
            for caution in part.cautions
        ),
    )


def as_equation(psi: Any, theta0: Any) -> Equation:
    """Turn any form of ψ that `mestimate` accepts into one `Equation` with a start.

    Args:
        psi: A function `psi(theta, obs)`, a prebuilt equation, or a dict of them.
        theta0: The starting values, or None where a prebuilt equation knows its own.

    Returns:
        The equation. That of a stack takes and returns a dict with the stack's keys.
    """
    if isinstance(psi, Mapping):
        return _stack(psi, theta0)
    if not callable(psi):
        raise DataError(
            f"psi must be a function psi(theta, obs), a dict of them, or something from "
            f"jm.equations, not {type(psi).__name__}."
        )
    if not isinstance(psi, Equation):
        psi = Equation(psi, requirements=psi.requirements if isinstance(psi, _MarkedPsi) else ())
    return _with_start(psi, theta0)
