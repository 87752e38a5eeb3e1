"""Pictures of results. Each function takes a result and an optional `ax`, and returns the axes.

They need the `plot` extra.
"""

from jaxmest.plot.causal import balance, overlap
from jaxmest.plot.fits import bread, estimates, influence, meat
from jaxmest.plot.power_curves import power
from jaxmest.plot.studies import coverage, variance_ratios
from jaxmest.plot.survival import risk

__all__ = [
    "balance",
    "bread",
    "coverage",
    "estimates",
    "influence",
    "meat",
    "overlap",
    "power",
    "risk",
    "variance_ratios",
]
