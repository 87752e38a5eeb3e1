"""What a kind of variance may need of a fit, and what to say to a fit that lacks it."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from jaxmest.inference.solve.traits import Traits

# Units times the square of the parameters. CR2 keeps some twenty arrays of that size at once.
_MOST_NUMBERS = 10_000_000


class Need(NamedTuple):
    """A condition on a fit.

    Attributes:
        reason: Ends the sentence "The 'hc3' variance ...". It may read the traits as `{fit.units}`.
        remedy: What to change in the fit, if anything would help.
        instead: The kinds to advise. Only those that apply to the fit are named.
    """

    is_met: Callable[[Traits], object]
    reason: str
    remedy: str = ""
    instead: tuple[str, ...] = ()


class UnmetNeedError(Exception):
    """Takes a `Need`'s reason, remedy and kinds, for one that only the computation can check."""


def first_unmet(needs: Iterable[Need], fit: Traits) -> Need | None:
    return next((need for need in needs if not need.is_met(fit)), None)


NO_STRATA = Need(
    lambda fit: not fit.has_strata,
    "knows nothing of strata or finite populations, so it would ignore this survey's design",
    "Fit without strata= and fpc=, with cluster labels that differ between strata",
    ("survey", "bootstrap", "targeting-bootstrap"),
)
ROWS = Need(
    lambda fit: not fit.ways,
    "corrects row by row, and would ignore this fit's clusters",
    "Fit without cluster=",
    ("cr2", "cr3", "cr1"),
)
CLUSTERS = Need(
    lambda fit: fit.ways,
    "corrects cluster by cluster, but this fit has no clusters",
    "Fit with cluster=",
    ("hc1", "hc2", "hc3"),
)
ONE_WAY = Need(
    lambda fit: fit.ways < 2,
    "needs each row in one sampling unit, which two-way clusters do not give",
    "Cluster by one way",
    ("cr3", "cr1"),
)
SERIES = Need(
    lambda fit: not fit.ways and fit.observations == fit.units,
    "takes the rows as one series, a row for each time, which a fit with cluster=, or with "
    "frequency= or trials=, is not",
    "Fit without that option",
)
NO_COUNTS = Need(
    lambda fit: fit.ways or fit.observations == fit.units,
    "keeps a p × p matrix for each observation, so it takes no counts",
    instead=("hc3", "bootstrap"),
)
MORE_ROWS_THAN_PARAMETERS = Need(
    lambda fit: fit.observations > fit.estimated,
    "multiplies by n / (n − p), but there are {fit.observations} observations for "
    "{fit.estimated} parameters",
    instead=("hc2", "hc3"),
)
LEVERAGES = Need(
    lambda fit: not fit.is_whole_sample,
    "needs each row's own share of the bread, and in equations of the whole sample, such as those "
    "of risk sets, the rows share their terms",
    instead=("sandwich", "hc1", "cr1", "bootstrap"),
)
ROOM_FOR_LEVERAGES = Need(
    lambda fit: fit.units * fit.free**2 <= _MOST_NUMBERS,
    "keeps a {fit.free:,} × {fit.free:,} matrix for each of {fit.units:,} rows or clusters, and "
    f"the limit is {_MOST_NUMBERS:,} numbers in all",
    instead=("hc3", "cr3", "cr1", "bootstrap"),
)
NO_AVERAGED_STRATA = Need(
    lambda fit: not fit.averages_lonely_strata,
    'cannot lend a stratum the others\' variance, as lonely="average" asks',
    'Fit with lonely="adjust"',
)
INFLUENCE_FUNCTION = Need(
    lambda fit: fit.has_influence,
    "needs an estimator with an influence function of its own, such as aipw, wr_aipw, tmle or ipw",
)
NOT_DRTMLE = Need(
    lambda fit: fit.estimator != "drtmle",
    "is refused: DR-TMLE has no use for it, as its own already allows for a wrong working model",
    "Fit tmle or aipw with parametric models",
)
WHOLE_STACK = Need(
    lambda fit: not fit.is_learned,
    "needs parametric working models fitted to all rows, and would ignore how these were learned",
    "For one treatment fit jm.drtmle, whose intervals need only one model to be right and not both",
)
