"""List the backends, and say whether each is ready to use."""

import argparse


def configure(parser: argparse.ArgumentParser) -> None:
    """This command has no flags."""


def execute(arguments: argparse.Namespace) -> None:
    from h2flow.registry import statuses

    rows = [("kind", "name", "state", "")]
    for kind, name, state, note in statuses():
        rows.append((kind, name, state, " ".join(note.split())))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())
