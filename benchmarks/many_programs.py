"""Memory over many different batches in one process: `python -m benchmarks.many_programs 700`."""

import sys
import time
from pathlib import Path

import jax
import numpy as np

import jaxmest as jm
from benchmarks import harness

REPLICATES, N, REPORTS = 8, 200, 10


def logistic(number):
    """A model that no other number gives: its ψ reads the covariates that the bits name."""
    chosen = [bit for bit in range(number.bit_length()) if number >> bit & 1]

    def psi(beta, obs):
        x = jax.numpy.stack([1.0, *(obs["x"][bit] for bit in chosen)])
        return (obs["y"] - jax.nn.sigmoid(x @ beta)) * x

    return psi, np.zeros(1 + len(chosen))


def mappings():
    maps = Path("/proc/self/maps")
    return f"{len(maps.read_text().splitlines()):,}" if maps.exists() else ""


def main(count):
    jax.config.update("jax_enable_compilation_cache", False)
    harness.describe_machine()
    rng, began = np.random.default_rng(0), time.perf_counter()
    data = {
        "x": rng.normal(size=(REPLICATES, N, count.bit_length())),
        "y": rng.integers(2, size=(REPLICATES, N)),
    }
    print("| Different batches | Peak memory | Memory mappings | Time |")
    print("| --- | --- | --- | --- |")
    for number in range(1, count + 1):
        assert jm.mestimate_batch(*logistic(number), data).converged.all()
        if number % max(count // REPORTS, 1) == 0 or number == count:
            peak, seconds = harness.peak_gigabytes(), time.perf_counter() - began
            print(f"| {number} | {peak:.2f} GB | {mappings()} | {seconds:.0f} s |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 700)
