"""Recognise a block that another model on the same data has solved already."""

from collections.abc import Hashable, Sequence
from typing import Any

from jaxmest.engine.model import Block, Model


class Signatures:
    """Numbers that are equal only for blocks with the same equations, inputs and start."""

    def __init__(self) -> None:
        self._numbers: dict[Hashable, int] = {}

    def _number(self, description: Hashable) -> int:
        return self._numbers.setdefault(description, len(self._numbers))

    def of_blocks(self, model: Model, origins: Sequence[Hashable], owner: Hashable) -> list[int]:
        """One signature a block. `origins` stands for the starts, and `owner` for the model."""
        parameters: list[Hashable] = [(owner, at) for at in range(model.structure.size)]
        signatures = []
        for block in model.structure.blocks:
            for rank, at in enumerate(block.positions):
                parameters[at] = ("own", rank, None if block.is_affine else origins[at])
            signatures.append(self._of_block(model, block, parameters))
            for rank, at in enumerate(block.positions):
                parameters[at] = (signatures[-1], rank)
        return signatures

    def _of_block(self, model: Model, block: Block, parameters: Sequence[Hashable]) -> int:
        graph, selections = model.structure.graph, model.structure.dependence.selections
        values: dict[int, Any] = {
            var: (picked.shape, tuple(parameters[at] for at in picked.ravel()))
            for var, picked in selections.items()
        }
        values |= {var: (x.dtype, x.shape, x.tobytes()) for var, x in graph.literals.items()}
        values |= {
            v: ("constant", id(x)) for v, x in zip(graph.closed, model.constants, strict=True)
        }
        values |= {
            v: ("column", at) for v, at in zip(graph.arguments[1:], model.columns, strict=True)
        }
        ends = [var for term in block.terms for var in (term.value, *term.variables)]
        for node in graph.path(ends, selections.__contains__):
            operation = self._number((node.key, tuple(values[var] for var in node.inputs)))
            values.update({var: (operation, at) for at, var in enumerate(node.outputs)})
        terms = tuple(
            (
                tuple(parameters[at] for at in term.equations),
                values[term.value],
                term.sign,
                tuple(values[var] for var in term.multipliers),
                tuple(values[var] for var in term.divisors),
            )
            for term in block.terms
        )
        return self._number(terms)
