"""The file that an outside program writes."""

import csv
import re
from pathlib import Path

import numpy as np

from gp_inverse.errors import InputError
from gp_inverse.tables.columns import NPY_MAGIC, read_columns
from gp_inverse.tables.decoding import decode, read_bytes
from gp_inverse.tables.grids import without_comment
from gp_inverse.tables.numbers import is_missing, is_number, parse, proven_decimals

# As in "1,5 2,5": commas inside the numbers, and spaces between them.
_DECIMAL_COMMAS = re.compile(r"\d,\d\S*(?<!,) +[^\s,]|\d +[+-]?\d+,\d")
_RULE = re.compile(r"[\s,;=+|-]*")


def read_outputs(path: Path, column: str | int | None = None) -> np.ndarray:
    """One column, or else every number in row order, after any lines of text at the top.

    Lines may be of different lengths, since Fortran wraps them.
    """
    content = read_bytes(path)
    if column is not None or content.startswith(NPY_MAGIC):
        return read_columns(path, [column]).numbers[0]
    lines = enumerate(map(without_comment, decode(content)[0].split("\n")), 1)
    rows = [
        (number, line)
        for number, (line, is_comment) in lines
        if not is_comment and not _RULE.fullmatch(line)
    ]
    # The last two lines show the delimiter: one of them may be a wrapped line's single number.
    last = "\n".join(line.strip() for _, line in rows[-2:] if re.search(r"\d", line))
    delimiter: str | None
    if ";" in last or "\t" in last:
        delimiter = ";" if ";" in last else "\t"
    else:
        delimiter = "," if "," in last and not _DECIMAL_COMMAS.search(last) else None
    cells = [(number, _cells(line, delimiter)) for number, line in rows]
    while cells and _is_heading(cells[0][1]):
        del cells[0]
    if not cells:
        raise InputError(f"{path.name} holds no line of numbers alone. Give a column, or a parser.")
    decimal = (
        "," if set(proven_decimals(cell for _, row in cells for cell in row)) == {","} else "."
    )
    values = []
    for number, row in cells:
        for cell in row:
            value = parse(cell, decimal)
            if value is None or (decimal == "." and "," in cell):
                raise InputError(
                    f"{path.name}: line {number} has {cell!r} where a number should be."
                )
            values.append(value)
    return np.array(values)


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return line.split()
    # A delimiter at the end of a line closes its last cell, and does not open another.
    closed = line.rstrip().removesuffix(delimiter)
    if delimiter == "," and '"' in line:
        return [cell.strip() for cell in next(csv.reader([closed], skipinitialspace=True))]
    cells = [cell.strip().strip('"') for cell in closed.split(delimiter)]
    # Between semicolons, a space can only part thousands.
    return cells if delimiter == ";" else [word for cell in cells for word in cell.split() or [""]]


def _is_heading(cells: list[str]) -> bool:
    """It has a word. Fortran's asterisks for an overflow are a bad number, not a word."""
    return any(
        re.match(r"\W*[^\W\d]", cell) and not is_number(cell) and not is_missing(cell)
        for cell in cells
    )
