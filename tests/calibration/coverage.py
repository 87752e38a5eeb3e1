"""Count how often an interval misses the truth with nothing said."""

import zlib
from typing import NamedTuple

import numpy as np
from scipy.stats import binom

import jaxmest as jm
from jaxmest.errors import collected_warnings
from tests.calibration.designs import DESIGNS, estimators_of, variances_of

# The most that may miss in silence. An ordinary study is held nearer to 5%, and is seldom warned.
SILENT, SILENT_IF_ORDINARY, WARNED_IF_ORDINARY = 0.10, 0.08, 0.03
_OPTIONS = {
    "bootstrap": {"draws": 100},
    "targeting-bootstrap": {"draws": 100},
    "newey-west": {"lags": 2},
}


class Cell(NamedTuple):
    """Shares of the replicates. A refusal counts as a warning, and neither as a miss."""

    design: str
    estimator: str
    variance: str
    replicates: int
    missed: float
    warned: float
    noted: float
    silent: float

    def exceeds(self, share, most):
        """Whether a share is above `most` by more than chance allows in thousands of cells."""
        return round(share * self.replicates) > int(binom.isf(0.001, self.replicates, most))

    @property
    def fails(self):
        if DESIGNS[self.design].is_ordinary:
            is_noisy = self.exceeds(self.warned, WARNED_IF_ORDINARY)
            return is_noisy or self.exceeds(self.silent, SILENT_IF_ORDINARY)
        return self.exceeds(self.silent, SILENT)


def _verdict(fit, row, warnings):
    """Whether the interval misses, and whether there is a warning or else a note on its width."""
    lower, upper = fit.summary().loc[row, ["lower", "upper"]]
    is_noted = any("too narrow" in note for note in fit.notes)
    return lower > 0 or upper < 0, bool(warnings), is_noted and not warnings


def _replicate(frame, design, estimator, kinds):
    analyse, row = estimators_of(design)[estimator]
    verdicts = dict.fromkeys(kinds, (False, True, False))
    try:
        with collected_warnings() as first:
            fit = analyse(frame, design)
    except jm.JaxmestError:
        return list(verdicts.values())
    # A warning of few units is given afresh under each variance. Any other stands for them all.
    standing = [x for x in first if not any(word in str(x) for word in ("rest", "so many"))]
    for kind in kinds:
        try:
            with collected_warnings() as later:
                own = fit.with_variance(kind, **_OPTIONS.get(kind, {})) if kind else fit
        except jm.JaxmestError:
            continue
        verdicts[kind] = _verdict(own, row, [*standing, *later] if kind else first)
    return list(verdicts.values())


def cells(name, estimator, replicates, kinds=None):
    """A cell for each kind of variance."""
    design, rng = DESIGNS[name], np.random.default_rng(zlib.crc32(name.encode()))
    kinds = kinds or variances_of(design, estimator)
    found = [_replicate(design.draw(rng), design, estimator, kinds) for _ in range(replicates)]
    missed, warned, noted = np.array(found, dtype=bool).T
    shares = (x.mean(axis=1) for x in (missed, warned, noted, missed & ~warned & ~noted))
    rows = zip(kinds, *shares, strict=True)
    return [Cell(name, estimator, kind or "default", replicates, *row) for kind, *row in rows]
