"""The result of `sample_size`."""

from dataclasses import dataclass

import pandas as pd

from jaxmest.inference.storage import Saveable
from jaxmest.simulation.study import Study


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SampleSize(Saveable):
    """The result of `sample_size`. `jm.plot.power` draws it.

    Attributes:
        n: The number of rows, in all arms together.
        power: The share of replicates of that size whose test rejected. A failed fit does not.
        power_mcse: Its Monte Carlo error.
        n_large_sample: The size that the large draw's standard error gave, before simulation.
        effect: The parameter's estimate in the large draw.
        parameter: Its name.
        target: The power that was asked for.
        alpha: The size of the two-sided test.
        tried: The `power` and `power_mcse` of each `n` that was simulated.
        study: The simulation at `n`.

    Example:
        >>> size = jm.sample_size(
        ...     lambda rng, n: {"y": rng.normal(0.25, size=n)},
        ...     (lambda mu, obs: obs["y"] - mu, 0),
        ...     parameter="theta",
        ...     random="numpy",
        ...     replicates=200,
        ...     pilot=20_000,
        ... )
        >>> size.n, round(size.power, 3), round(size.power_mcse, 3)
        (122, 0.785, 0.029)
    """

    n: int
    power: float
    power_mcse: float
    n_large_sample: float
    effect: float
    parameter: str
    target: float
    alpha: float
    tried: pd.DataFrame
    study: Study

    def __repr__(self) -> str:
        return (
            f"n = {self.n:,} gives a power of {self.power:.3f} (Monte Carlo error "
            f"{self.power_mcse:.3f}) for {self.parameter} = {self.effect:.4g}, at a two-sided "
            f"alpha of {self.alpha:g}.\nThe large-sample formula gives {self.n_large_sample:,.0f}."
        )
