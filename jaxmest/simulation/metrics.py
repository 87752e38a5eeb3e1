"""Performance measures and their Monte Carlo errors (Morris, White and Crowther 2019)."""

import numpy as np


def accuracy(estimates: np.ndarray, truth: float) -> dict[str, float]:
    """Bias, and the empirical standard error."""
    count = len(estimates)
    if count < 2:
        return dict.fromkeys(("bias", "bias_mcse", "ese", "ese_mcse"), np.nan)
    ese = estimates.std(ddof=1)
    return {
        "bias": estimates.mean() - truth,
        "bias_mcse": ese / np.sqrt(count),
        "ese": ese,
        "ese_mcse": _mcse(_relative_influence_of_sd(estimates)) * ese,
    }


def calibration(estimates: np.ndarray, errors: np.ndarray) -> dict[str, float]:
    """The average standard error, and its ratio to the empirical one, where it is not NaN."""
    estimates, errors = (values[~np.isnan(errors)] for values in (estimates, errors))
    if len(estimates) < 2:
        return dict.fromkeys(("ase", "ase_mcse", "ser", "ser_mcse"), np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        ase, ser = errors.mean(), errors.mean() / estimates.std(ddof=1)
        ser_mcse = ser * _mcse(errors / ase - _relative_influence_of_sd(estimates))
    return {"ase": ase, "ase_mcse": _mcse(errors), "ser": ser, "ser_mcse": ser_mcse}


def _mcse(values: np.ndarray) -> float:
    return float(values.std() / np.sqrt(len(values)))


def _relative_influence_of_sd(values: np.ndarray) -> np.ndarray:
    # The usual 1/√(2R) holds only for normal estimates; heavy tails make the error larger.
    squares = (values - values.mean()) ** 2
    return squares / (2 * squares.mean()) if squares.any() else squares


def rmse(estimates: np.ndarray, truth: float) -> dict[str, float]:
    """The root mean squared error."""
    if len(estimates) < 2:
        return dict.fromkeys(("rmse", "rmse_mcse"), np.nan)
    squares = (estimates - truth) ** 2
    root = float(np.sqrt(squares.mean()))
    return {"rmse": root, "rmse_mcse": _mcse(squares) / (2 * root) if root else 0.0}


def share(name: str, flags: np.ndarray) -> dict[str, float]:
    """How often something happens. `flags` holds 1, 0, or NaN where that is not known."""
    flags = flags[~np.isnan(flags)]
    values = (flags.mean(), _mcse(flags)) if len(flags) > 1 else (np.nan, np.nan)
    return dict(zip((name, f"{name}_mcse"), values, strict=True))
