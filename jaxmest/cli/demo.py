"""`jaxmest demo`: the three doubly robust estimators on simulated birth weights."""

import argparse
from typing import Any

from jaxmest.studies import dr_variance


def add_to(commands: Any) -> None:
    parser = commands.add_parser("demo", help="compare sandwich and influence-function errors")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> None:
    print(
        "Effect of anaemia on birth weight in grams: one simulated study of 800 births,\n"
        f"after Shook-Sa et al. (2024). The true effect is {dr_variance.TRUE_EFFECT:.0f}.\n",
        flush=True,
    )
    print(dr_variance.example().to_string(float_format="{:.1f}".format))
    print(
        "\nWith a right outcome model the two standard errors agree. With a wrong one only the\n"
        "sandwich stays valid, and the influence function's is too large.\n"
        "`jaxmest study dr-variance` shows that over 5,000 such studies."
    )
