"""Times to an event: Cox regression beside lifelines, growth with n, and AIPW's memory."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd

import jaxmest as jm
from benchmarks import harness

N, COVARIATES, SMALL_N = 100_000, 20, 5_000
# lifelines' robust errors take time in n². It is stopped after this many of our fits' times.
PATIENCE = 15
COLUMNS = {"time": "t", "event": "d"}


def draw(n, covariates):
    """Every time is distinct, and about 40% are censored."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, covariates - 1))
    a = rng.random(n) < 1 / (1 + np.exp(-0.5 * x[:, 0]))
    event = rng.exponential(np.exp(0.3 * a - x @ np.linspace(0.4, -0.2, covariates - 1)))
    censoring = rng.exponential(1.7 * np.exp(-0.3 * x[:, 1]))
    frame = pd.DataFrame(x).add_prefix("x")
    return frame.assign(a=1.0 * a, t=np.minimum(event, censoring), d=1 * (event <= censoring))


def our_cox(frame):
    return jm.cox(frame, " + ".join(frame.columns[:-2]), **COLUMNS)


def their_cox(frame, robust, **options):
    from lifelines import CoxPHFitter

    return CoxPHFitter().fit(frame, "t", "d", robust=robust, fit_options=options)


def robust_peer_within(seconds):
    """lifelines' time with robust errors, or None if it needs more than `seconds`."""
    command = [sys.executable, "-m", "benchmarks.survival", "peer", str(N)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        process.stdout.readline()  # its imports and data are not counted
        try:
            process.wait(seconds)
        except subprocess.TimeoutExpired:
            process.kill()
            return None
        return float(process.stdout.readline())


def beside_lifelines():
    small, large, rows = draw(SMALL_N, COVARIATES), draw(N, COVARIATES), []
    first, best, fit = harness.first_and_best(lambda: our_cox(small), 3)
    seconds, _ = harness.timed(lambda: their_cox(small, True))
    exact = their_cox(small, True, precision=1e-12, r_precision=1e-15)
    harness.check_equal(fit.theta, exact.params_, rtol=1e-5)
    harness.check_equal(fit.se, exact.standard_errors_, rtol=1e-5)
    rows.append(
        [f"{SMALL_N:,}", "robust", best, first, f"{seconds:.2f} s", f"{seconds / best:.0f}"]
    )

    first, best, fit = harness.first_and_best(lambda: our_cox(large), 3)
    seconds, plain = harness.timed(lambda: their_cox(large, False))
    np.testing.assert_allclose(fit.theta, plain.params_, atol=1e-5)
    rows.append([f"{N:,}", "model-based", best, first, f"{seconds:.2f} s", f"{seconds / best:.0f}"])
    limit = max(PATIENCE * best, 2 * seconds)
    found = robust_peer_within(limit)
    more, seconds = "" if found else "over ", found or limit
    rows.append(
        [f"{N:,}", "robust", best, first, f"{more}{seconds:.1f} s", f"{more}{seconds / best:.0f}"]
    )
    harness.print_table(
        ["Rows", "lifelines' errors", "jm.cox, robust", "First call", "lifelines", "Ratio"],
        [[n, kind, f"{a:.3f} s", f"{b:.1f} s", *rest] for n, kind, a, b, *rest in rows],
    )


def growth():
    fits = {
        "Cox": lambda frame: jm.cox(frame, "a + x0 + x1 + x2 + x3", **COLUMNS, jit=True),
        "Weighted curves": lambda frame: jm.survival(
            frame, **COLUMNS, times=[0.5, 1, 2], estimator="ipw", propensity="a ~ x0 + x1", jit=True
        ),
    }
    rows = []
    for n in (10_000, 100_000, 1_000_000):
        frame, row = draw(n, 5), [f"{n:,}"]
        for fit in fits.values():
            _, best, _ = harness.first_and_best(lambda: fit(frame).n, 1 if n > N else 3)  # noqa: B023
            row += [f"{best:.3f} s", f"{1e9 * best / (n * np.log2(n)):.0f} ns"]
        rows.append(row)
    harness.print_table(["Rows", *(x for title in fits for x in (title, "Per n log₂ n"))], rows)


def aipw(n):
    frame = draw(n, 5)
    models = {"propensity": "a ~ x0", "outcome": "~ a + x0 + x1 + x2 + x3", "censoring": "~ a + x1"}
    seconds, _ = harness.timed(lambda: jm.survival(frame, **COLUMNS, times=[0.5, 1, 2], **models))
    print(json.dumps([seconds, harness.peak_gigabytes()]))


def peer(n):
    import lifelines  # noqa: F401

    frame = draw(n, COVARIATES)
    print("ready", flush=True)
    print(harness.timed(lambda: their_cox(frame, True))[0])


if __name__ == "__main__":
    if sys.argv[1:]:
        {"aipw": aipw, "peer": peer}[sys.argv[1]](int(sys.argv[2]))
    else:
        harness.describe_machine()
        beside_lifelines()
        growth()
        seconds, peak = harness.in_new_process("benchmarks.survival", "aipw", 20_000)
        print(
            f"AIPW at three times on 20,000 rows with distinct times: {seconds:.1f} s with "
            f"compiling, and a peak of {peak:.2f} GB."
        )
