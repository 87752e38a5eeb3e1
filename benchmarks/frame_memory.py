"""The peak memory of a process that fits AIPW to 10,000,000 rows, by formulas and from arrays."""

import json
import sys

import numpy as np
import pandas as pd

import jaxmest as jm
from benchmarks import birth_weight, harness

N, PART = 10_000_000, 100_000


def one_fit(way):
    # Drawing them all at once would take more memory than the fit.
    data = {name: np.tile(x, N // PART) for name, x in birth_weight.draw(PART).items()}
    before = harness.peak_gigabytes()
    if way == "Formulas":
        frame = pd.DataFrame(data, copy=False)
        seconds, fit = harness.timed(lambda: jm.aipw(frame, **birth_weight.FORMULAS))
    else:
        seconds, fit = harness.timed(
            lambda: jm.mestimate(birth_weight.prebuilt("aipw"), None, data)
        )
    answer = fit.summary().loc["ate", ["estimate", "se"]].tolist()
    print(json.dumps([seconds, before, harness.peak_gigabytes(), answer]))


def main():
    harness.describe_machine()
    runs = {x: harness.in_new_process("benchmarks.frame_memory", x) for x in ("Arrays", "Formulas")}
    rows = []
    for way, (seconds, before, peak, answer) in runs.items():
        harness.check_equal(answer, runs["Arrays"][-1], rtol=1e-9)
        rows.append([way, f"{seconds:.1f} s", f"{before:.2f} GB", f"{peak:.2f} GB"])
    harness.print_table([f"AIPW on {N:,} rows", "First call", "Peak before the fit", "Peak"], rows)


if __name__ == "__main__":
    if sys.argv[1:]:
        one_fit(sys.argv[1])
    else:
        main()
