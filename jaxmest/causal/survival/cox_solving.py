"""Cox's equation on its arrays, with the remedies for hazards that range widely or vanish."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from jaxmest.causal.core.nuisance import StackedModel
from jaxmest.causal.core.spec import Stack
from jaxmest.causal.core.treatment_model import TreatmentModel
from jaxmest.causal.survival.event_times import EventTimes, centred
from jaxmest.data.frames.table import as_table
from jaxmest.data.sampling import Sampling
from jaxmest.engine.rows import close_bucket
from jaxmest.engine.solve.solution import Solution
from jaxmest.equations.causal.treatment_spec import TreatmentSpec
from jaxmest.equations.survival.hazards import BAND_WIDTH, Bands, cox_equation
from jaxmest.errors import ConvergenceError, DataError, SeparationError, listed
from jaxmest.inference.solve.diagnosis import ending_at
from jaxmest.inference.solve.limits import with_ridge
from jaxmest.inference.solve.problem import Problem, SolvedProblem, join
from jaxmest.inference.solve.solving import solve_problem
from jaxmest.inference.solve.tracing import trace_equation

# Numbers of bands of log relative hazard to try. The last covers the whole range of a double.
_BANDS = (1, 4, 16, 100)
_FARTHEST = 1000


def risk_set_slots(follow_up: EventTimes, strata: np.ndarray) -> dict[str, np.ndarray]:
    """Number the times of events, stratum after stratum, and count those up to each row's ends.

    A row is at risk at the times whose numbers are above its "entry" and up to its "exit". Both
    are zero for a row that is in no risk set.
    """
    is_event = follow_up.cause == 1
    times = np.unique(follow_up.time[is_event])
    first = strata * (len(times) + 1)
    exits = first + _count_up_to(times, follow_up.time)
    if follow_up.entry is None and not strata.any():
        return {"exit": exits}
    entries = first if follow_up.entry is None else first + _count_up_to(times, follow_up.entry)
    if strata.any():
        keys = np.unique(exits[is_event])
        exits, entries = _count_up_to(keys, exits), _count_up_to(keys, entries)
    return {"exit": exits * (exits > entries), "entry": entries * (exits > entries)}


def _count_up_to(ordered: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.searchsorted(ordered, values, side="right")


def _flat_directions(design: np.ndarray, rows: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """Columns of coefficients under which these rows do not differ within any stratum."""
    values = centred(design[rows], np.ones(np.count_nonzero(rows)), strata[rows])
    _, sizes, directions = np.linalg.svd(np.linalg.qr(values, mode="r"))
    # The design is orthonormal, so rounding is judged against the number of its rows.
    return directions[np.count_nonzero(sizes > 1e-9 * np.sqrt(len(design))) :].T


def _zero_hazard_rows(
    design: np.ndarray, is_event: np.ndarray, is_at_risk: np.ndarray, strata: np.ndarray
) -> np.ndarray:
    """The rows whose hazard can tend to zero while that of every event stays unchanged."""
    from scipy import sparse
    from scipy.optimize import linprog

    found = np.zeros(len(design), dtype=bool)
    flat = _flat_directions(design, is_event, strata)
    if not flat.size:
        return found
    moves, of_events = design @ flat, np.zeros((strata.max() + 1, flat.shape[1]))
    of_events[strata[is_event]] = moves[is_event]
    moves = (moves - of_events[strata]).round(9)
    may_vanish = is_at_risk & ~is_event & (np.abs(moves).max(axis=1) > 1e-7)
    if not may_vanish.any():
        return found
    kinds, kind = np.unique(moves[may_vanish], axis=0, return_inverse=True)
    # Find a direction of β that lowers as many of these rows' linear predictors as possible by at
    # least one, and raises none.
    count, width = kinds.shape
    best = linprog(
        np.append(np.zeros(width), -np.ones(count)),
        sparse.hstack([sparse.csr_array(kinds), sparse.eye(count)]),
        np.zeros(count),
        bounds=[(-1e5, 1e5)] * width + [(0, 1)] * count,
    )
    if best.success:
        found[may_vanish] = (best.x[width:] > 0.5)[kind.ravel()]
    return found


def _infinite(terms: Sequence[str], theta: Any = None) -> SeparationError:
    return SeparationError(
        f"The coefficients of {listed(terms)} run off to infinity, as when an arm or a category "
        "has no events, or all its events come before any other. Merge that category, or remove "
        "the term.",
        terms,
        theta=theta,
    )


@dataclass
class CoxModel:
    """What `cox_equation` is solved on. Its remedies change it.

    Attributes:
        designs: As for `join`. The last is that of the Cox model, whose names end `names`.
        strata: Each row's baseline stratum.
        vanished: How many observations have a hazard of zero in the limit.
        infinite: The terms that the other rows do not determine.
    """

    arrays: dict[str, np.ndarray]
    names: Sequence[str]
    designs: Mapping[tuple[str, ...], np.ndarray]
    sampling: Sampling
    strata: np.ndarray
    efron_terms: int
    jit: bool | None
    weighting: TreatmentSpec | None = None
    bands: int = 1
    vanished: int = 0
    infinite: tuple[str, ...] = ()

    @property
    def _first(self) -> int:
        """The position of the first of the Cox model's own coefficients."""
        return len(self.names) - self.arrays["design"].shape[1]

    @property
    def _is_event(self) -> np.ndarray:
        return self.arrays["response"] > 0

    @property
    def _is_at_risk(self) -> np.ndarray:
        return (self.arrays["exit"] > 0) & (self.sampling.weight > 0)

    def _problem(self) -> Problem:
        slots = close_bucket(int(self.arrays["exit"].max()) + 1) if self.bands > 1 else 0
        equation = cox_equation(self.efron_terms, Bands(self.bands, slots), self.weighting)
        traced = trace_equation(equation, None, as_table(self.arrays), self.names, of_sample=True)
        problem = join(traced, self.sampling, designs=self.designs, jit=self.jit)
        problem = replace(problem, nuisances=frozenset(range(self._first)))
        own = range(self._first, len(self.names))
        return with_ridge(problem, own) if self.infinite else problem

    def _take_limit(self) -> bool:
        """Take categories with no events out of the risk sets, if there are any."""
        design, is_at_risk = self.arrays["design"], self._is_at_risk
        vanishes = _zero_hazard_rows(design, self._is_event, is_at_risk, self.strata)
        if not vanishes.any():
            return False
        *_, to_user = self.designs.values()
        flat = to_user @ _flat_directions(design, is_at_risk & ~vanishes, self.strata)
        is_free = np.linalg.norm(flat, axis=1) > 1e-6 * np.linalg.norm(to_user, axis=1)
        terms = tuple(compress(self.names[self._first :], is_free))
        if is_free.all():
            raise _infinite(terms)
        self.infinite, self.vanished = terms, int(self.sampling.counts @ vanishes)
        self.arrays |= {
            x: self.arrays[x] * ~vanishes for x in ("entry", "exit") if x in self.arrays
        }
        return bool(terms)

    def _add_bands(self, beta: np.ndarray) -> bool:
        """Add bands if the relative hazards at `beta` range too widely for those that there are."""
        if "entry" not in self.arrays or self.bands == _BANDS[-1]:
            return False
        with np.errstate(divide="ignore"):
            logs = np.log(self.sampling.weight) + self.arrays.get("offset", 0)
        logs += self.arrays["design"] @ beta
        needed = (logs[self._is_at_risk].max() - logs[self._is_event].min()) / BAND_WIDTH
        if needed <= self.bands:
            return False
        # Allow twice the need, since a search that lost its precision may have stopped early.
        self.bands = next((x for x in _BANDS if x >= 2 * needed), _BANDS[-1])
        return True

    def _check_range(self, beta: np.ndarray) -> None:
        """Raise if outlying covariates stopped the search, which would look like separation."""
        rows = np.flatnonzero(self._is_at_risk)
        predictor = (self.arrays["design"] @ beta + self.arrays.get("offset", 0))[rows]
        distance = np.where(self._is_event[rows], abs(predictor - np.median(predictor)), 0)
        if distance.max() > _FARTHEST and np.median(distance[distance > 0]) < BAND_WIDTH / 2:
            raise DataError(
                f"The covariates of {self.sampling.row_name(rows[distance.argmax()])} put its "
                f"hazard over exp({_FARTHEST}) times away from the others', which is beyond what "
                "can be computed. Look for a code for a missing value, or take a logarithm."
            )

    def _remedy(self, problem: Problem, solution: Solution) -> Problem | None:
        has_failed, beta = solution.statuses[self._first :].any(), solution.theta[self._first :]
        with ending_at(problem, solution.theta):
            if has_failed and not self.infinite and self._take_limit():
                return self._problem()
        if self._add_bands(beta):
            return self._problem()
        if has_failed:
            self._check_range(beta)
        return None

    def solve(self) -> SolvedProblem:
        terms = self.names[self._first :]
        try:
            solved = solve_problem(self._problem(), remedy=self._remedy)
        except ConvergenceError as error:
            if infinite := [name for name in error.parameters if name in terms]:
                raise _infinite(infinite, error.theta) from error
            raise
        if infinite := [self.names[at] for at in solved.diverging if at >= self._first]:
            with ending_at(solved.problem, solved.solution.theta):
                raise _infinite(infinite)
        return solved


@dataclass(frozen=True, kw_only=True)
class WeightedCox(TreatmentModel):
    """A Cox model that is weighted by a propensity model, and solved in one stack with it.

    `sampling` is the propensity model's, in which only each person's first row has weight.
    """

    cox: CoxModel

    def solve(self, stack: Stack, blocks: Mapping[str, StackedModel]) -> SolvedProblem:
        cox, block = self.cox, blocks["propensity"]
        cox.arrays |= {**block.arrays, **stack.arrays}
        cox.names = [*(f"propensity[{name}]" for name in block.coefficients.names), *cox.names]
        cox.designs = {("propensity",): block.coefficients.transform, ("beta",): cox.designs[()]}
        cox.weighting = self.spec
        return cox.solve()
