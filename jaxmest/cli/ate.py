"""`jaxmest ate FILE`: a causal effect from a data file."""

import argparse
import inspect
import json
import math
import re
import sys
from typing import Any

import pandas as pd

import jaxmest
from jaxmest.cli.files.layout import name_key
from jaxmest.cli.files.read import FileData, read_file
from jaxmest.data.expressions.comparisons import FILE_CODES
from jaxmest.data.formula.formulas import mentioned_names, subtracted_names
from jaxmest.data.sampling.strata import LONELY
from jaxmest.errors import DataError
from jaxmest.inference.results.estimates import check_level

_LEARNERS = {"super-learner": "SuperLearner", "kernel": "KernelRegression"}
_FLAGS: dict[str, dict[str, dict[str, Any]]] = {
    "causal": {
        "treatment": {"metavar": "COLUMN", "help": "if no propensity formula names it"},
        "treated": {"metavar": "LEVEL", "help": "a label or a code; unless it is 1, yes or true"},
        "reference": {
            "metavar": "LEVEL",
            "help": "for any number of arms: the one to compare with",
        },
        "contrasts": {"choices": ["reference", "pairwise"]},
        "by": {"metavar": "COLUMN", "help": "subgroups"},
        "at": {"nargs": "+", "type": float, "metavar": "DOSE", "help": "for gcomp: doses"},
        "family": {"choices": ["gaussian", "binomial", "poisson"]},
        "estimand": {"choices": ["ate", "att", "atc", "ato"]},
        "propensity-link": {"choices": ["logit", "probit"]},
        "propensity-bounds": {"nargs": 2, "type": float, "metavar": ("LOW", "HIGH")},
        "targeting": {"choices": ["weighted", "clever", "single"], "help": "for tmle"},
        "normalize": {"action": argparse.BooleanOptionalAction, "help": "for ipw: Hajek weights"},
        "weights": {"metavar": "COLUMN", "help": "sampling weights"},
        "frequency": {"metavar": "COLUMN", "help": "row counts"},
        "cluster": {"metavar": "COLUMN", "action": "append", "help": "twice for two-way"},
        "strata": {"metavar": "COLUMN", "help": "of a survey; --cluster names its sampling units"},
        "fpc": {"metavar": "COLUMN", "help": "the stratum's count of units in the population"},
        "subset": {
            "metavar": "CONDITION",
            "help": 'such as "age >= 20"; or a column of 0/1 or Y/N',
        },
        "lonely": {"choices": list(LONELY), "help": "for a stratum of one unit"},
        "missing": {"choices": ["drop", "raise"], "help": "what to do with incomplete rows"},
        "observed": {"metavar": "FORMULA", "help": "a model for whether the outcome was seen"},
        "observed-bounds": {"nargs": 2, "type": float, "metavar": ("LOW", "HIGH")},
        "outcome-learner": {"choices": list(_LEARNERS)},
        "propensity-learner": {"choices": list(_LEARNERS)},
        "folds": {"type": int, "help": "cross-fit the working models"},
        "repeats": {"type": int, "help": "repeat the cross-fitting"},
    },
    "time-to-event": {
        "time": {"metavar": "COLUMN", "help": "of the event or of censoring; or an expression"},
        "event": {"metavar": "COLUMN", "help": "0/1, no/yes or a condition; or see --censored"},
        "times": {"nargs": "+", "type": float, "metavar": "TIME", "help": "of the risks"},
        "censoring": {"metavar": "FORMULA", "help": 'for aipw, such as "~ X + Z"'},
        "cause": {"metavar": "VALUE", "help": "the event's label or code; other causes compete"},
        "censored": {
            "action": "append",
            "metavar": "VALUE",
            "help": "a label or a code; unless it is 0, no or false",
        },
        "restricted-mean": {"type": float, "metavar": "TIME"},
    },
    "variance": {
        "draws": {"type": int, "help": "for a bootstrap"},
        "interval": {"choices": ["wald", "percentile"], "help": "for a bootstrap"},
        "scores": {"choices": ["stack", "influence"], "help": "what a correction applies to"},
        "lags": {"type": int, "help": "for newey-west"},
    },
    "file": {
        "encoding": {"metavar": "NAME"},
        "delimiter": {"metavar": "CHAR"},
        "decimal": {"choices": [".", ","], "metavar": "MARK"},
        "header-row": {"type": int, "metavar": "N"},
        "sheet": {"metavar": "NAME"},
        "na": {"action": "append", "metavar": "VALUE", "help": "one more missing-value code"},
        "categorical": {"action": "append", "metavar": "COLUMN"},
        "numeric": {"action": "append", "metavar": "COLUMN", "help": "use codes, not labels"},
    },
}
_SIGN_OF_EXPRESSION = re.compile(r"[=<>*/+&|~`]| - |\)\.|\w\(")
_ONLY_FOR = {"targeting": "tmle", "normalize": "ipw", "at": "gcomp"}


def add_to(commands: Any) -> None:
    about = "estimate the effect of a treatment from a data file"
    parser = commands.add_parser("ate", help=about, description=about)
    parser.add_argument("file", metavar="FILE", help="CSV, Excel, Parquet, Stata, SAS, SPSS or RDS")
    parser.add_argument(
        "--outcome", metavar="FORMULA", help='such as "Y ~ X + Z"; with --time, "~ X + Z"'
    )
    parser.add_argument(
        "--propensity", metavar="FORMULA", help='such as "X ~ Z"; or a known probability or column'
    )
    parser.add_argument(
        "--estimator", choices=["aipw", "wr_aipw", "tmle", "ipw", "gcomp"], default="aipw"
    )
    parser.add_argument("--variance", metavar="KIND", help="such as influence, hc3 or bootstrap")
    parser.add_argument("--level", type=float, default=0.95, help="of the intervals")
    parser.add_argument("--bounded", action="store_true", help="keep risks' intervals in [0, 1]")
    parser.add_argument("--seed", type=int, help="for folds, learners and bootstraps")
    parser.add_argument("--save", metavar="OUT", help="also write the fit, for jm.load")
    parser.add_argument("--json", action="store_true", help="print JSON instead of a table")
    for title, flags in _FLAGS.items():
        group = parser.add_argument_group(f"{title} options")
        for flag, settings in flags.items():
            group.add_argument(f"--{flag}", **settings)
    parser.set_defaults(run=run)


def _given(options: argparse.Namespace, group: str) -> dict[str, Any]:
    names = (flag.replace("-", "_") for flag in _FLAGS[group])
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def _survival_models(options: argparse.Namespace) -> dict[str, Any]:
    arguments = _given(options, "causal") | _given(options, "time-to-event")
    if options.time is None or options.event is None:
        raise DataError("The time to an event needs both --time and --event.")
    if options.times is None and options.restricted_mean is None:
        raise DataError("Say when the risks are wanted, as in --times 1 5.")
    for name in arguments:
        if name not in inspect.signature(jaxmest.survival).parameters:
            raise DataError(f"--{name.replace('_', '-')} does not apply to the time to an event.")
    propensity = options.propensity and _number_or_text(options.propensity)
    models = {"estimator": options.estimator, "outcome": options.outcome, "propensity": propensity}
    return arguments | models


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _models(options: argparse.Namespace) -> dict[str, Any]:
    """The estimator's arguments. The same two formulas serve every estimator."""
    if _given(options, "time-to-event"):
        return _survival_models(options)
    if options.outcome is None:
        raise DataError('--outcome is required, such as "Y ~ X + Z"; or --time and --event.')
    arguments = {"outcome": options.outcome, **_given(options, "causal")}
    for name, estimator in _ONLY_FOR.items():
        if name in arguments and options.estimator != estimator:
            raise DataError(f"--{name} applies only to --estimator {estimator}.")
    if options.estimator == "gcomp":
        if "~" in (options.propensity or ""):
            arguments.setdefault("treatment", _left_side(options.propensity))
    elif options.propensity is None:
        raise DataError(f'--estimator {options.estimator} needs --propensity, such as "X ~ Z".')
    else:
        arguments["propensity"] = _number_or_text(options.propensity)
    if options.estimator == "ipw":
        arguments["outcome"] = options.outcome.partition("~")[0].strip()
    for name in {"outcome_learner", "propensity_learner"}.intersection(arguments):
        arguments[name] = getattr(jaxmest, _LEARNERS[arguments[name]])()
    is_random = any(x in arguments for x in ("folds", "outcome_learner", "propensity_learner"))
    if is_random and options.seed is not None:
        arguments["seed"] = options.seed
    return arguments


def _names_or_expressions(options: argparse.Namespace) -> list[str]:
    return [text for text in (options.time, options.event, options.subset) if text]


def _can_be_expression(text: str) -> bool:
    try:
        return mentioned_names(f"I({text})") != [text]
    except DataError:
        return False


def _read_either_way(options: argparse.Namespace, arguments: dict[str, Any]) -> FileData:
    """Only the file can say whether "follow-up" or "t/days" is a column or an expression."""
    doubtful = set(filter(_can_be_expression, _names_or_expressions(options)))
    guessed = {text for text in doubtful if _SIGN_OF_EXPRESSION.search(text)}
    data = _read(options, arguments, guessed)
    keys = set(map(name_key, data.frame.columns))
    expressions = {text for text in doubtful if name_key(text) not in keys}
    return data if expressions == guessed else _read(options, arguments, expressions)


def _read(
    options: argparse.Namespace, arguments: dict[str, Any], expressions: set[str]
) -> FileData:
    """The columns that the options and formulas name. A formula's dot stands for all the rest."""
    reading = _given(options, "file")
    named = ("treatment", "by", "weights", "frequency", "fpc")
    columns = [arguments[name] for name in named if name in arguments]
    labels = [*arguments.get("cluster", ()), *filter(None, [options.strata])]
    texts = [arguments.get(name) for name in ("outcome", "propensity", "observed", "censoring")]
    texts += [f"I({x})" if x in expressions else f"`{x}`" for x in _names_or_expressions(options)]
    mentions = {text: mentioned_names(text) for text in texts if isinstance(text, str)}
    columns += [name for names in mentions.values() for name in names if name != "."]
    subtracted = [{*subtracted_names(text)} for text, names in mentions.items() if "." in names]
    return read_file(
        options.file,
        columns=columns,
        all_but=set.intersection(*subtracted) if subtracted else None,
        missing_values=reading.pop("na", ()),
        categorical=[*labels, *reading.pop("categorical", ())],
        **reading,
    )


def _load(options: argparse.Namespace, arguments: dict[str, Any]) -> pd.DataFrame:
    """The file's frame. A level in `arguments` is spelt as the frame has it."""
    data = _read_either_way(options, arguments)
    for note in data.notes:
        print(f"note: {note}", file=sys.stderr)
    for option in {"treated", "reference"}.intersection(arguments):
        name = arguments.get("treatment") or _left_side(options.propensity or "")
        arguments[option] = data.level(name, arguments[option])
    if options.event is not None:
        if options.cause is not None:
            arguments["cause"] = data.level(options.event, options.cause)
        if options.censored is not None:
            arguments["censored"] = [data.level(options.event, x) for x in options.censored if x]
    data.frame.attrs[FILE_CODES] = data.codes
    return data.frame


def _left_side(formula: str) -> str:
    return formula.partition("~")[0].strip(" `")


def run(options: argparse.Namespace) -> None:
    check_level(options.level)
    arguments, variance = _models(options), _given(options, "variance")
    if options.seed is not None and "bootstrap" in (options.variance or ""):
        variance["seed"] = options.seed
    if variance and options.variance is None:
        raise DataError(f"--{next(iter(variance))} needs --variance.")
    frame = _load(options, arguments)
    estimator = getattr(jaxmest, "survival" if options.time else options.estimator)
    fit = estimator(frame, **arguments)
    if options.variance is not None:
        fit = fit.with_variance(options.variance, **variance)
    if options.save is not None:
        fit.save(options.save)
    table = fit.summary(options.level, bounded=options.bounded)
    if not options.json:
        print(fit._text(table).replace("summary(bounded=True)", "--bounded"))
        return
    for note in fit._notes():
        print(f"note: {note}", file=sys.stderr)
    effects = {
        name: {column: value if math.isfinite(value) else None for column, value in row.items()}
        for name, row in table.to_dict("index").items()
    }
    print(json.dumps({"n": fit.n, "effects": effects}, indent=2))
