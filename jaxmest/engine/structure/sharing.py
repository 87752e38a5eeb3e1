"""Recognise work that another block or model on the same data has done already.

Estimators in one study often have the same propensity model, which then is solved only once.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

from jaxmest.engine.structure.model import Block, Model


class Signatures:
    """Keys that are equal only for the same arithmetic on the same inputs, within one trace."""

    def __init__(self) -> None:
        self._numbers: dict[Hashable, int] = {}
        self._values: dict[Hashable, Any] = {}
        self._constants: list[Any] = []  # kept alive, so that no id is used twice

    def _number(self, description: Hashable) -> int:
        return self._numbers.setdefault(description, len(self._numbers))

    def _of_values(
        self, model: Model, wanted: Sequence[int], parameters: Sequence[Hashable] = ()
    ) -> Mapping[int, Hashable]:
        graph, selections = model.structure.graph, model.structure.dependence.selections
        self._constants.append(model.constants)
        constants = zip(graph.closed, map(id, model.constants), strict=True)
        columns = zip(graph.arguments[1:], model.columns, strict=True)
        keys: dict[int, Hashable] = {var: ("constant", at) for var, at in constants}
        keys |= {var: ("column", at) for var, at in columns}
        keys |= {var: (x.dtype, x.shape, x.tobytes()) for var, x in graph.literals.items()}
        if parameters:
            keys |= {
                var: (x.shape, *(parameters[at] for at in x.flat)) for var, x in selections.items()
            }
        for node in graph.path(wanted, selections.__contains__):
            operation = self._number((node.key, tuple(keys[var] for var in node.inputs)))
            keys.update({var: (operation, at) for at, var in enumerate(node.outputs)})
        return keys

    def once(
        self, model: Model, wanted: Sequence[int], compute: Callable[[list[int]], dict[int, Any]]
    ) -> dict[int, Any]:
        """Values that depend on the data alone, calling `compute` for those not seen before."""
        keys = self._of_values(model, wanted)
        if new := [var for var in wanted if keys[var] not in self._values]:
            self._values |= {keys[var]: value for var, value in compute(new).items()}
        return {var: self._values[keys[var]] for var in wanted}

    def of_blocks(self, model: Model, origins: Sequence[Hashable], owner: Hashable) -> list[int]:
        """A key for each block, which is equal for blocks that will reach the same estimates.

        `origins` has a key for each parameter's start. `owner` is a key for the model, which keeps
        its fixed parameters apart from those of any other.
        """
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
        ends = [var for term in block.terms for var in (term.value, *term.variables)]
        keys = self._of_values(model, ends, parameters)
        terms = tuple(
            (
                tuple(parameters[at] for at in term.equations),
                keys[term.value],
                term.sign,
                tuple(keys[var] for var in term.multipliers),
                tuple(keys[var] for var in term.divisors),
            )
            for term in block.terms
        )
        return self._number(terms)
