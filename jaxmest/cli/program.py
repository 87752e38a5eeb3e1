"""Arguments, warnings and exit codes."""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

import jax

from jaxmest.cli import ate, demo, study
from jaxmest.errors import JaxmestError

_BAD_INPUT, _INTERRUPTED = 2, 130
# The library's advice names its keyword arguments; here the user has flags.
_OF_PYTHON = re.compile(r" If it is [^.]* context=\{.*?\}\.")
_KEYWORD = re.compile(
    r"\b(treated|treatment|cluster|weights|missing|observed|lags|folds|reference|by|at|estimand"
    r"|cause|censored|event|subset|propensity_bounds|observed_bounds)(=|(?=,))"
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(_BAD_INPUT, f"jaxmest: {message}. See {self.prog} --help.\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxmest", description="M-estimation and doubly robust causal effects.")
    parser.add_argument("--version", action="version", version=f"jaxmest {version('jaxmest')}")
    commands = parser.add_subparsers(required=True, metavar="{demo,ate,study}")
    for command in (demo, ate, study):
        command.add_to(commands)
    return parser


def _use_compile_cache() -> None:
    """Keep compiled programs between runs, unless the user has set JAX's cache up or off."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        if not jax.config.values["jax_enable_compilation_cache"]:
            return
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxmest"
            folder.mkdir(parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _for_the_shell(message: object) -> str:
    def flag(match: re.Match[str]) -> str:
        is_keyword = match[2] == "=" or "_" in match[1]
        return f"--{match[1].replace('_', '-')}{match[2]}" if is_keyword else match[0]

    text = _OF_PYTHON.sub("", str(message)).replace("censored=[]", 'censored=""')
    text = _KEYWORD.sub(flag, text)
    return re.sub(r'with_variance\("([\w-]+)"\)', r"--variance \1", text)


def _show_warning(message: object, *_: Any, **__: Any) -> None:
    print(f"warning: {_for_the_shell(message)}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a console that lacks a letter must not crash
    options = _parser().parse_args(arguments)
    _use_compile_cache()
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = _show_warning
        try:
            options.run(options)
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except (JaxmestError, OSError) as error:
            print(f"jaxmest: {_for_the_shell(error)}", file=sys.stderr)
            return _BAD_INPUT
        except MemoryError:
            print("jaxmest: out of memory. Use fewer rows or a smaller model.", file=sys.stderr)
            return _BAD_INPUT
        except KeyboardInterrupt:
            return _INTERRUPTED
    return 0
