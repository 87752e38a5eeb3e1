"""A cohort's outcome regressions, in which each time's response is the next one's prediction."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxmest.causal.core.nuisance import ExternalModel, Means, for_arm
from jaxmest.causal.core.regressions import expit, logistic_coefficients, logit
from jaxmest.causal.core.sample import Nuisances, Period, Step
from jaxmest.data.formula.model_matrix import Matrix
from jaxmest.data.sampling import Sampling
from jaxmest.equations.causal.longitudinal import LongitudinalSpec, outcome_key, targeting_key
from jaxmest.equations.causal.targeting import PREDICTION_BOUNDS


class SequentialRegressions(NamedTuple):
    """`y` is the last outcome on [0, 1]. Probabilities are cumulative, by time, regimen and row."""

    spec: LongitudinalSpec
    periods: Sequence[Period]
    y: np.ndarray
    sampling: Sampling
    jit: bool | None

    def _logit(self, mean: np.ndarray) -> np.ndarray:
        is_linear = self.spec.outcome_link == "identity"
        return logit(mean, PREDICTION_BOUNDS[0]) if is_linear else logit(mean)

    def learn(
        self,
        held: Mapping[str, ExternalModel],
        folds: np.ndarray | None,
        probability: np.ndarray,
        means: dict[str, Means],
    ) -> np.ndarray:
        """Regress from the last time to the first, into `means`, and return the clipped rows.

        Each fold has a chain of regressions of its own, which never sees its rows.
        """
        spec, n = self.spec, len(self.y)
        trains = [True] if folds is None else [folds != fold for fold in range(folds.max() + 1)]
        own = (0 if folds is None else folds, np.arange(n))
        chains = np.broadcast_to(self.y, (len(spec.target.regimens), len(trains), n))
        targeted, is_clipped = chains[:, 0], np.zeros(n, dtype=bool)
        for time, period in reversed(list(enumerate(self.periods))):
            model, keys, found = held[outcome_key(time)], spec.outcome_keys(time), {}
            for key in dict.fromkeys(keys):
                arms = [None, *(at for at, other in enumerate(keys) if other == key)]
                responses = zip(period.after(chains[keys.index(key)]), trains, strict=True)
                fits = [model.predict(y, arms, train=x, is_chained=True) for y, x in responses]
                found[key] = {arm: np.stack([fit[arm] for fit in fits]) for arm in fits[0]}
            if model.learner is not None and spec.outcome_link == "logit":
                for at, key in enumerate(keys):
                    is_clipped |= period.at_risk & _is_outside(for_arm(found[key], at)[own])
                for values in (x for by_arm in found.values() for x in by_arm.values()):
                    values.clip(*PREDICTION_BOUNDS, out=values)
            means |= {key: {arm: x[own] for arm, x in found[key].items()} for key in found}
            chains = np.stack([for_arm(found[key], at) for at, key in enumerate(keys)])
            if spec.estimator == "tmle" and time:
                initial = self._logit(chains)
                shifts = self._shifts(period, probability[time], initial[:, *own], targeted)
                chains = expit(initial + shifts[:, None, None])
                targeted = chains[:, *own]
        return is_clipped

    def _shifts(
        self, period: Period, probability: np.ndarray, initial: np.ndarray, later: np.ndarray
    ) -> np.ndarray:
        """TMLE's fluctuation, which an earlier time's learner needs before the stack exists."""
        target, pairs = self.spec.target, np.nonzero(period.follows)
        weight = target.weights[pairs[0]] * self.sampling.weight[pairs[1]] / probability[pairs]
        matrix = Matrix(target.design[pairs[0]], initial[pairs])
        response = period.after(later)[pairs]
        return target.design @ logistic_coefficients(matrix, response, weight, self.jit)

    def steps(self, nuisances: Nuisances, probability: np.ndarray) -> list[Step]:
        """Each time's fits, once the stack is solved."""
        spec = self.spec
        steps: list[Step] = []
        fitted = np.broadcast_to(self.y, probability.shape[1:])
        for time, period in reversed(list(enumerate(self.periods))):
            later, keys = period.after(fitted), list(enumerate(spec.outcome_keys(time)))
            fitted = np.stack([nuisances.mean(key, at) for at, key in keys])
            observed = np.stack([nuisances.mean(key) for _, key in keys])
            initial = self._logit(fitted)
            if spec.is_targeted:
                shifts = (spec.target.design @ nuisances.theta[targeting_key(time)])[:, None]
                fitted, observed = expit(initial + shifts), expit(self._logit(observed) + shifts)
            residual = period.uncensored * (later - observed)
            steps.insert(0, Step(period, probability[time], initial, fitted, residual))
        return steps


def _is_outside(predictions: np.ndarray) -> np.ndarray:
    return predictions != predictions.clip(*PREDICTION_BOUNDS)
