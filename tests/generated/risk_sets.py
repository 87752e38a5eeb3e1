"""Cox regression and its curves by a loop over risk sets, each scaled and summed by itself."""

import numpy as np
from scipy.special import logsumexp


def _risk_sets(frame, ties):
    """For each term of the partial likelihood: its time, rows, log weights and events' weights."""
    start, stop, event, site = (frame[x].to_numpy() for x in ("start", "stop", "event", "site"))
    weight = frame["w"].to_numpy()
    for stratum, time in sorted(set(zip(site[event == 1], stop[event == 1], strict=True))):
        rows = np.flatnonzero((site == stratum) & (start < time) & (time <= stop))
        dies = (stop[rows] == time) & (event[rows] == 1)
        for gone in np.arange(dies.sum()) / dies.sum() * (ties == "efron"):
            logs = np.log(weight[rows] * (1 - gone * dies))
            yield time, rows, logs, dies * weight[rows] / dies.sum()


def cox_at(frame, terms, beta, ties):
    """The information, and each row's weighted score residuals."""
    x = frame[terms].to_numpy(dtype=float)
    information, residuals = np.zeros((len(terms), len(terms))), np.zeros(x.shape)
    for _, rows, logs, events in _risk_sets(frame, ties):
        logs = logs + x[rows] @ beta
        shares = np.exp(logs - logsumexp(logs))
        deviations = x[rows] - shares @ x[rows]
        information += events.sum() * (deviations.T * shares) @ deviations
        residuals[rows] += (events - events.sum() * shares)[:, None] * deviations
    return information, residuals


def step_and_se(frame, terms, beta, ties, units=None):
    """Newton's step from `beta`, which is zero at the estimate, and the robust standard errors."""
    information, residuals = cox_at(frame, terms, beta, ties)
    influence = residuals @ np.linalg.inv(information)
    if units is not None:
        influence = np.transpose([np.bincount(units, x) for x in influence.T])
    return influence.sum(axis=0), np.sqrt((influence**2).sum(axis=0))


def standardized_risk(frame, terms, beta, time, arm):
    """The mean risk under an arm, for a frame of one stratum with no ties or entry."""
    observed, changed = (x[terms].to_numpy() @ beta for x in (frame, frame.assign(a=arm)))
    steps = [
        np.log(events.sum()) - logsumexp(logs + observed[rows])
        for at, rows, logs, events in _risk_sets(frame, "breslow")
        if at <= time
    ]
    hazard = np.exp(np.minimum(changed + logsumexp(steps), 50))
    return np.average(-np.expm1(-hazard), weights=frame["w"])
