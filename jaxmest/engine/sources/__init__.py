"""The `RowSource` that suits a model, for rows that are in memory."""

from jaxmest.engine.host.terms import HostSource
from jaxmest.engine.rows import Rows
from jaxmest.engine.rows.sums import RowSource
from jaxmest.engine.sources.traced_terms import TracedSource
from jaxmest.engine.sources.whole_sample import WholeSampleSource, WholeSampleStructure
from jaxmest.engine.structure.model import Model


def source_of(rows: Rows, model: Model, *, on_host: bool = False) -> RowSource:
    """For the present trace, or with `on_host` for one run of the interpreter."""
    if isinstance(model.structure, WholeSampleStructure):
        return WholeSampleSource(rows, model.structure.length, on_host)
    return HostSource(rows, model.structure.row_width) if on_host else TracedSource(rows)
