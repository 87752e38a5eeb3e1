"""The `jaxmest` command."""

from jaxmest.cli.program import main

__all__ = ["main"]
