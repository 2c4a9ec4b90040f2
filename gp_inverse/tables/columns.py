"""Columns of a text file, a workbook or a NumPy file."""

import io
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gp_inverse.errors import InputError
from gp_inverse.tables.decoding import decode, fold, read_bytes
from gp_inverse.tables.grids import Grid, sheet_grids, text_grids
from gp_inverse.tables.numbers import Cell, is_number
from gp_inverse.tables.table import NotThisGrid, Table

Column = str | int | None
NPY_MAGIC = b"\x93NUMPY"
_ZIP_MAGIC, _OLD_EXCEL_MAGIC = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class Dialect:
    """What the user says about a file. Whatever is None is detected."""

    sheet: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None


class Columns(NamedTuple):
    numbers: list[np.ndarray]
    labels: list[str] | None
    below: Sequence[np.ndarray] = ()


class _Limit(str):
    """The number in a cell such as "<0.2"."""


def read_columns(
    path: Path,
    columns: Sequence[Column],
    labels: str | None = None,
    dialect: Dialect | None = None,
    censored: int = 0,
) -> Columns:
    """Columns of numbers, by name or by position from 0, and one of `labels`.

    A column of None means the file's only numbers. An empty cell is NaN, and keeps its place. In
    the first `censored` columns, a cell such as "<0.2" is 0.2, and is marked in `below`.
    """
    content, dialect = read_bytes(path), dialect or Dialect()
    names = [name for name in (*columns, labels) if isinstance(name, str)]
    try:
        if dialect.decimal not in (None, ".", ","):
            raise InputError(f'decimal must be "." or ",", not {dialect.decimal!r}')
        if content.startswith(NPY_MAGIC):
            found = _from_array(load_array(content), columns, labels)
            return found._replace(below=[np.zeros(len(x), bool) for x in found.numbers[:censored]])
        if content.startswith(_OLD_EXCEL_MAGIC):
            raise InputError("it is an old or protected Excel file; save it as .xlsx or CSV")
        if content.startswith(_ZIP_MAGIC):
            grids = sheet_grids(content, dialect.sheet)
        else:
            grids = text_grids(decode(content, dialect.encoding, names)[0], dialect.delimiter)
        grids = [_with_limits_marked(grid) for grid in grids] if censored else grids
        found = _one_reading(grids, names, columns, labels, dialect)
        if any(marks.any() for marks in found.below[censored:]):
            raise InputError('only an observation may be given with "<"')
        return found._replace(below=found.below[:censored])
    except InputError as error:
        raise InputError(f"{path.name}: {error}{'' if str(error)[-1] in '.?' else '.'}") from None


def _with_limits_marked(grid: Grid) -> Grid:
    def marked(cell: Cell) -> Cell:
        is_limit = isinstance(cell, str) and cell.lstrip()[:1] in ("<", "\u2264")
        return _Limit(rest) if is_limit and is_number(rest := str(cell).lstrip()[1:]) else cell

    rows = [row._replace(cells=[marked(cell) for cell in row.cells]) for row in grid.rows]
    return replace(grid, rows=rows)


def _below(table: Table, index: int) -> np.ndarray:
    return np.array([isinstance(row.cells[index], _Limit) for row in table.rows])


def _one_reading(
    grids: list[Grid],
    names: list[str],
    columns: Sequence[Column],
    labels: str | None,
    dialect: Dialect,
) -> Columns:
    """Try every delimiter or sheet. All that work must give the same numbers."""
    readings, errors = {}, []
    for grid in grids:
        try:
            readings[grid.label] = _from_table(Table.find(grid, names), columns, labels, dialect)
        except InputError as error:
            errors.append(error)
    real_errors = [error for error in errors if not isinstance(error, NotThisGrid)]
    is_workbook = grids[0].delimiter is None
    if not readings or (is_workbook and names and real_errors):
        raise (real_errors or errors)[0]
    first, *others = readings.values()
    for other in others:
        if not all(
            np.array_equal(a, b, equal_nan=True) for a, b in zip(first.numbers, other.numbers)
        ):
            key = "sheet" if is_workbook else "delimiter"
            raise InputError(f"it can be read in several ways ({'; '.join(readings)}); set {key}")
    return first


def _from_table(
    table: Table, columns: Sequence[Column], labels: str | None, dialect: Dialect
) -> Columns:
    if None in columns:
        numeric = table.numeric_columns()
        if len(table.rows) == 1 and len(numeric) > 1 and len(columns) == 1 and not table.header:
            across = range(numeric[0] if table.texts(0)[0] else 0, table.width)
            cells = [table.numbers(index, dialect.decimal) for index in across]
            below = [np.concatenate([_below(table, index) for index in across])]
            return Columns([np.concatenate(cells)], None, below)
        taken = {table.index_of(column) for column in (*columns, labels) if column is not None}
        numeric = [index for index in numeric if index not in taken]
        if len(numeric) != 1:
            raise InputError(
                f"it has {len(numeric)} columns of numbers {table.header or ''}; set column"
            )
        columns = [numeric[0] if column is None else column for column in columns]
    indices = [table.index_of(column) for column in columns if column is not None]
    if table.delimiter == "" and dialect.decimal is None and _may_be_two_columns(table):
        raise InputError(
            'its commas may be decimal marks or may part two columns; set decimal = "," or column'
        )
    for row in table.blank_rows:
        # With a column that is always filled, such as the time, an empty row can only be a spacer.
        has_empty_cells = table.width == 1 or table.delimiter is None or len(row.cells) > 1
        if has_empty_cells and len(set(indices)) == table.width:
            raise InputError(
                f"line {row.line} is empty, which may be a missing value or a spacer; write NaN "
                "there, or remove the line"
            )
    numbers = [table.numbers(index, dialect.decimal) for index in indices]
    texts = None if labels is None else table.texts(at := table.index_of(labels))
    if texts is not None:  # A label such as "<5" is no limit.
        texts = ["<" * int(mark) + str(text) for text, mark in zip(texts, _below(table, at))]
    return Columns(numbers, texts, [_below(table, index) for index in indices])


def _may_be_two_columns(table: Table) -> bool:
    """`3,14` on every line, and no header of one cell to settle it."""
    if table.header and "," not in table.header[0]:
        return False
    return all(re.fullmatch(r"-?\d+,(0|[1-9]\d*)?", text) for text in table.texts(0))


def load_array(content: bytes) -> np.ndarray:
    try:
        array = np.load(io.BytesIO(content), allow_pickle=False)
    except (ValueError, EOFError, MemoryError) as error:
        raise InputError(f"it is not a plain NumPy array of numbers ({error})") from error
    return array


def _from_array(array: np.ndarray, columns: Sequence[Column], labels: str | None) -> Columns:
    def pick(column: Column) -> np.ndarray:
        fields = array.dtype.names or ()
        if column is None and not fields:
            return array.ravel()
        if (
            isinstance(column, int)
            and not fields
            and array.ndim == 2
            and 0 <= column < array.shape[1]
        ):
            return array[:, column]
        for position, field in enumerate(fields):
            if column == position or (isinstance(column, str) and fold(field) == fold(column)):
                return array[field].ravel()
        if fields:
            raise InputError(f"set column to one of {list(fields)}, not {column!r}")
        raise InputError(
            f"an array of shape {array.shape} has no column {column!r}; "
            "give a position, or leave column out"
        )

    picked = [pick(column) for column in columns]
    if any(values.dtype.kind not in "iuf" for values in picked):
        raise InputError(f"it holds {array.dtype}, not real numbers")
    texts = None if labels is None else pick(labels).astype(str).tolist()
    return Columns([values.astype(float) for values in picked], texts)
