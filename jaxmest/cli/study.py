"""`jaxmest study`: the simulations of three papers."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from jaxmest.errors import DataError, import_extra, listed
from jaxmest.plot import dr_inference_study, positivity_study, variance_ratios
from jaxmest.studies import dr_variance

Result = tuple[pd.DataFrame, Callable[[], Any]]


def add_to(commands: Any) -> None:
    parser = commands.add_parser("study", help="run a paper's simulation study")
    studies = parser.add_subparsers(required=True, metavar="{dr-variance,dr-inference,positivity}")

    def add(name: str, about: str, simulate: Callable[..., Result], replicates: int) -> Any:
        study = studies.add_parser(name, help=about, description=about)
        study.add_argument("--replicates", type=int, default=replicates, help="default %(default)s")
        study.add_argument("--seed", type=int, default=0)
        study.add_argument("--csv", type=Path, metavar="OUT", help="write the table here")
        study.add_argument("--plot", type=Path, metavar="OUT", help="draw the figure here")
        study.set_defaults(run=run, simulate=simulate)
        return study

    study = add("dr-variance", "sandwich variances (Shook-Sa et al. 2024)", _dr_variance, 5000)
    study.add_argument("--n", type=int, default=800, help="sample size; default 800")
    study.add_argument(
        "--sigma", type=float, default=400.0, help="the outcome's noise; default 400"
    )
    study = add("dr-inference", "DR-TMLE (Benkeser et al. 2016)", _dr_inference, 500)
    study.add_argument("--n", type=int, nargs="+", help="sample sizes")
    study = add("positivity", "variances under poor positivity (Tran et al.)", _positivity, 500)
    study.add_argument("--n", type=int, default=500, help="sample size; default 500")


def _dr_variance(options: argparse.Namespace, **size: Any) -> Result:
    study = dr_variance.run(n=options.n, sigma=options.sigma, **size)
    sigma = int(options.sigma) if options.sigma.is_integer() else options.sigma
    return dr_variance.table(study, sigma), lambda: variance_ratios(study, "ate").figure


def _dr_inference(options: argparse.Namespace, **size: Any) -> Result:
    from jaxmest.studies import dr_inference

    table = dr_inference.run(sizes=options.n, **size)
    return table, lambda: dr_inference_study.figure(table)


def _positivity(options: argparse.Namespace, **size: Any) -> Result:
    from jaxmest.studies import positivity

    table = positivity.run(n=options.n, **size)
    return table, lambda: positivity_study.figure(table)


def _check_outputs(options: argparse.Namespace) -> None:
    """Find out before the study, not after it, that its results cannot be saved."""
    for path in filter(None, (options.csv, options.plot)):
        if path.is_dir() or not path.parent.is_dir():
            raise DataError(f"Cannot write {path}: give a file name in a folder that exists.")
    if options.plot is not None:
        import_extra("matplotlib", "plot").use("agg")
        canvas = import_extra("matplotlib.backend_bases", "plot").FigureCanvasBase
        formats = [f".{name}" for name in canvas.get_supported_filetypes()]
        if options.plot.suffix.lower() not in formats:
            raise DataError(f"--plot must end in one of {listed(formats, most=20)}.")


def run(options: argparse.Namespace) -> None:
    _check_outputs(options)
    table, draw = options.simulate(options, replicates=options.replicates, seed=options.seed)
    print(table.to_string(index=False, float_format="{:.4g}".format))
    if options.csv is not None:
        table.to_csv(options.csv, index=False)
    if options.plot is not None:
        draw().savefig(options.plot, dpi=150)
