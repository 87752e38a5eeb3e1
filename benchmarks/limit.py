"""1,000 AIPW replicates against the same fits in C: `python -m benchmarks.limit FILE.c`.

The file, which may also be named by JAXMEST_LIMIT_C, is built with `cc`. It defines
`aipw(replicates, Z1, Z2, Z3, X, Y, out)` for n = 800, and writes for each replicate the effect
and the 17 standard errors.
"""

import ctypes
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import jaxmest as jm
from benchmarks import birth_weight, harness
from jaxmest.engine.runtime.devices import usable_cores

N, REPLICATES, ROUNDS, AT_ONCE = 800, 1000, 15, 25


def source():
    return os.environ.get("JAXMEST_LIMIT_C")


def _build(path):
    with tempfile.TemporaryDirectory() as folder:
        code, library = Path(folder, "limit.o"), Path(folder, "limit.so")
        # Linking with -Ofast would change how the whole process rounds tiny numbers.
        flags = ["-Ofast", "-march=native", "-funroll-loops", "-fPIC"]
        subprocess.run(["cc", *flags, "-c", path, "-o", code], check=True)
        subprocess.run(["cc", "-shared", code, "-o", library, "-lmvec", "-lm"], check=True)
        return ctypes.CDLL(str(library))


def c_aipw(path, data):
    """A function that fits every replicate on every core, and returns the effects and errors."""
    library = _build(path)
    columns = [np.ascontiguousarray(data[name], float) for name in ("Z1", "Z2", "Z3", "X", "Y")]
    out = np.zeros((len(columns[0]), 18))

    def some(first):
        arrays = [x[first : first + AT_ONCE] for x in (*columns, out)]
        library.aipw(len(arrays[0]), *(ctypes.c_void_p(x.ctypes.data) for x in arrays))

    def run():
        with ThreadPoolExecutor(usable_cores()) as pool:
            list(pool.map(some, range(0, len(out), AT_ONCE)))
        return out[:, 0], out[:, -1]

    return run


def _times(function):
    began = time.process_time()
    seconds, answers = harness.timed(function)
    return (seconds, time.process_time() - began), answers


def compare(path, data):
    def ours(psi, start):
        fits = jm.mestimate_batch(psi, start, data)
        return [x["ate"] if start is None else x[:, -1] for x in (fits.theta, fits.se)]

    prebuilt = birth_weight.prebuilt("aipw")
    work = {
        "C, derivatives by hand": c_aipw(path, data),
        "Prebuilt aipw": lambda: ours(prebuilt, None),
        "AIPW as one flat ψ, from zeros": lambda: ours(birth_weight.flat_aipw, np.zeros(17)),
    }
    firsts, answers = zip(*map(_times, work.values()), strict=True)
    for effects, errors in answers[1:]:
        # The C program stops early enough to leave about a millionth of a standard error.
        harness.check_equal(1 + (effects - answers[0][0]) / errors, 1)
        harness.check_equal(errors, answers[0][1])
    # Taking turns shares out whatever else the machine is doing.
    rounds = np.array([[_times(run)[0] for run in work.values()] for _ in range(ROUNDS)])
    best, kernels = rounds.min(axis=0), np.ptp(rounds[..., 0], axis=0)
    rows = [
        [
            title,
            *(f"{x:.3f} s ({x / c:.2f}×)" for x, c in zip(times, best[0], strict=True)),
            f"{first[0]:.1f} s, then {kernels[at]:.1f} s" if at else "",
        ]
        for at, (title, times, first) in enumerate(zip(work, best, firsts, strict=True))
    ]
    harness.print_table(
        ["1,000 replicates", "Time", "CPU time", "First call, and the kernel"], rows
    )


if __name__ == "__main__":
    if not (path := sys.argv[1] if sys.argv[1:] else source()):
        sys.exit(__doc__)
    harness.describe_machine()
    compare(path, birth_weight.draw(N, REPLICATES))
