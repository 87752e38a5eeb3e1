"""The whole calibration suite: python -m tests.calibration"""

import argparse
import multiprocessing
import re
import sys
from concurrent.futures import ProcessPoolExecutor, as_completed

import pandas as pd

from tests.calibration.coverage import cells
from tests.calibration.designs import DESIGNS, estimators_of


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--match", default="", help='a pattern for "design: estimator"')
    parser.add_argument("--defaults", action="store_true", help="try no other kind of variance")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--csv", help="a file for every cell's figures")
    options = parser.parse_args()
    pairs = [(name, x) for name, design in DESIGNS.items() for x in estimators_of(design)]
    pairs = [pair for pair in pairs if re.search(options.match, ": ".join(pair))]
    found = []
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn")) as pool:
        kinds = (None,) if options.defaults else None
        for task in as_completed(pool.submit(cells, *x, options.replicates, kinds) for x in pairs):
            for cell in task.result():
                found.append(cell._asdict() | {"fails": cell.fails})
                shares = "missed {:.3f} warned {:.3f} noted {:.3f} silent {:.3f}".format(*cell[4:])
                print(": ".join(cell[:3]).ljust(64), shares, "FAILS" * cell.fails, flush=True)
    table = pd.DataFrame(found)
    if options.csv:
        table.to_csv(options.csv, index=False)
    columns = ["missed", "warned", "noted", "silent"]
    by_design = table[table["variance"] == "default"].groupby("design", sort=False)[columns].mean()
    print("\nMeans over the estimators, with their default variances:")
    print(by_design.round(3).to_string())
    print(f"\n{table['fails'].sum()} of {len(table)} cells fail.")
    return int(table["fails"].any())


if __name__ == "__main__":
    sys.exit(main())
