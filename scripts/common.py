"""What the scripts share: options, one thread, and records that survive an interruption."""

import argparse
import json
import warnings
from pathlib import Path
from typing import Any

import torch

import gp_inverse as gi


def parser(description: str | None) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    options.add_argument("--out", type=Path, default=Path("results"), help="default: results")
    options.add_argument("--quick", action="store_true", help="a tiny version, to test the script")
    options.add_argument("--threads", type=int, default=1)
    return options


def start(options: argparse.ArgumentParser) -> argparse.Namespace:
    arguments = options.parse_args()
    if arguments.quick:
        arguments.out /= "quick"
    arguments.out.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(arguments.threads)
    warnings.simplefilter("ignore", gi.GPInverseWarning)
    return arguments


def read_records(path: Path) -> list[dict[str, Any]]:
    """The whole lines of a JSON-lines file."""
    return [json.loads(line) for line in path.read_text().split("\n")[:-1]] if path.exists() else []


def append_record(path: Path, record: dict[str, Any]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("ab+") as file:
        file.seek(0)
        file.truncate(file.read().rfind(b"\n") + 1)  # An interruption may have left half a line.
        file.write(json.dumps(record).encode() + b"\n")


def print_table(headings: list[str], rows: list[list[Any]]) -> None:
    """In Markdown."""
    for row in (headings, ["---"] * len(headings), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
