"""The command line: a thin layer over the library."""

from perrmodels.cli._main import main

__all__ = ["main"]
