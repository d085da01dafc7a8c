"""The command line: parse, call the library, print."""

from h2flow.cli._main import main

__all__ = ["main"]
