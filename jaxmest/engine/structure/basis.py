"""The same equations in better-conditioned coordinates.

Nearly collinear columns cost the sandwich its digits. A linear change of θ and of ψ avoids that,
and a `Basis` maps the results back.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np

from jaxmest.engine.numerics.parameter_vector import ParameterVector
from jaxmest.engine.structure.model import Model


@dataclass(frozen=True)
class Basis:
    """Maps to the user's terms: θ = parameters @ internal θ, and ψ = equations @ internal ψ."""

    parameters: np.ndarray
    equations: np.ndarray

    @classmethod
    def identity(cls, size: int) -> "Basis":
        return cls(np.eye(size), np.eye(size))

    def then(self, inner: "Basis") -> "Basis":
        """The basis after a further change of the internal coordinates."""
        return Basis(self.parameters @ inner.parameters, self.equations @ inner.equations)

    def internal(self, theta: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.parameters, theta)

    def bread(self, internal: np.ndarray) -> np.ndarray:
        """A bread, or a stack of them, in the user's terms."""
        return self.equations @ internal @ np.linalg.inv(self.parameters)


def equilibrate(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Row and column factors that bring every row and column of `matrix` to about unit length."""
    rows, columns = np.ones(len(matrix)), np.ones(len(matrix))
    for _ in range(30):
        squares = (rows[:, None] * matrix * columns) ** 2
        by_row, by_column = squares.sum(axis=1), squares.sum(axis=0)
        rows /= np.where(by_row > 0, by_row, 1) ** 0.25
        columns /= np.where(by_column > 0, by_column, 1) ** 0.25
    return rows, columns


def whitening(bread: np.ndarray, positions: np.ndarray) -> Basis:
    """Coordinates in which the block of `bread` at `positions` is the identity."""
    block = np.ix_(positions, positions)
    rows, columns = equilibrate(bread[block])
    left, values, right = np.linalg.svd(rows[:, None] * bread[block] * columns)
    basis = Basis.identity(len(bread))
    basis.parameters[block] = columns[:, None] * right.T / np.sqrt(values)
    basis.equations[block] = left * np.sqrt(values) / rows[:, None]
    return basis


def rebase(
    model: Model, basis: Basis, positions: np.ndarray, row: list[jax.ShapeDtypeStruct]
) -> Model:
    """`model` with one block in new coordinates.

    Each row is transformed before the rows are summed, which is what saves the digits.
    """
    structure, block = model.structure, np.ix_(positions, positions)
    graph, selections = structure.graph, structure.dependence.selections
    to_internal = np.linalg.inv(basis.equations[block])

    def psi(theta: jax.Array, *columns: jax.Array) -> list[jax.Array]:
        point = ParameterVector.of(theta)
        point = point.put(positions, basis.parameters[block] @ point.take(positions))
        known = dict(zip(graph.closed, model.constants, strict=True))
        known.update(zip(graph.arguments[1:], (columns[at] for at in model.columns), strict=True))
        known.update({var: point.take(picked) for var, picked in selections.items()})
        values = ParameterVector.of(jnp.zeros_like(theta))
        filled: set[int] = set()
        for term in structure.terms:
            value = term.residual(graph, known, theta.dtype)
            if term.has_instrument:
                value = value * graph.evaluate(known, [term.value])[0].ravel()
            equations = np.array(term.equations)
            if filled.intersection(term.equations):
                value = value + values.take(equations)
            values = values.put(equations, value)
            filled.update(term.equations)
        return [values.put(positions, to_internal @ values.take(positions)).vector()]

    return replace(Model.of(psi, structure.size, row, structure.fixed), ridge=model.ridge)
