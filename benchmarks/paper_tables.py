"""Tables 3 to 6 of Shook-Sa et al. (2024), rerun and set beside the published figures."""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import harness
from jaxmest.studies import dr_variance

PUBLISHED = Path(__file__).parent.parent / "tests" / "reference" / "dr_variance_tables.csv"
# Each published column, its name in a study's summary, and its published decimals.
COLUMNS = {
    "bias": ("bias", 1),
    "ese": ("ese", 1),
    "ase_sandwich": ("ase", 1),
    "ser_sandwich": ("ser", 2),
    "coverage_sandwich": ("coverage", 2),
    "ase_influence": ("ase_influence", 1),
    "ser_influence": ("ser_influence", 2),
    "coverage_influence": ("coverage_influence", 2),
}


def compare(n, sigma, paper):
    """Print one table, and return each cell's distance from the paper's in Monte Carlo errors."""
    ours = dr_variance.run(n=n, sigma=sigma).summary({"ate": dr_variance.TRUE_EFFECT})
    assert not ours["failures"].any()
    cells, distances = [list(paper["scenario"]), list(paper["estimator"])], []
    for column, (name, decimals) in COLUMNS.items():
        found, published = ours[name].to_numpy(), paper[column].to_numpy()
        cells.append(
            [f"{a:.{decimals}f} ({b:.{decimals}f})" for a, b in zip(found, published, strict=True)]
        )
        beyond_rounding = np.maximum(np.abs(found - published) - 0.5 * 10.0**-decimals, 0)
        # Both studies have 5,000 replicates, so both have this error.
        distances += list(beyond_rounding / (np.sqrt(2) * ours[f"{name}_mcse"]))
    print(f"n = {n:,}, σ = {sigma}\n")
    header = ["", "", "Bias", "ESE", "ASE", "SER", "Coverage", "IF ASE", "IF SER", "IF coverage"]
    harness.print_table(header, zip(*cells, strict=True))
    return distances


def main():
    tables = pd.read_csv(PUBLISHED).groupby(["n", "sigma"], sort=False)
    distances = np.concatenate([compare(int(n), int(sigma), rows) for (n, sigma), rows in tables])
    print(
        f"No replicate failed. Of {len(distances)} figures, {np.sum(distances > 2)} lie more than "
        f"two Monte Carlo errors from the paper's; the farthest lies {distances.max():.1f}."
    )
    assert distances.max() < 3


if __name__ == "__main__":
    main()
