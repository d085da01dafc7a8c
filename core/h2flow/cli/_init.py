"""Write a commented example case, with the files that it reads, and show it."""

import argparse
import sys
from pathlib import Path

from h2flow._files import copy_example, example_names


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help=" | ".join(example_names()))
    parser.add_argument(
        "--out", metavar="DIR", type=Path, default=Path(), help="where to put NAME.toml"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace files that differ")


def execute(arguments: argparse.Namespace) -> None:
    text, paths = copy_example(arguments.name, arguments.out, overwrite=arguments.overwrite)
    print(text, end="")
    print(f"Wrote {', '.join(map(str, paths))}. Next: h2flow run {paths[0]}", file=sys.stderr)
