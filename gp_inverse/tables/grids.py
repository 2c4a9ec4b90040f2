"""A file's cells, in each way that it could be split into them."""

import csv
import io
import re
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

from gp_inverse.errors import InputError
from gp_inverse.tables.numbers import Cell, is_number

WHITESPACE = " "
# Excel's #N/A and #DIV/0! are cells, not comments.
_COMMENT = re.compile(r"\s*(#(?!N/?A\b|NV\b|[A-Z/0]+[!?])|%|//|!)+")
_TRAILING_COMMENT = re.compile(r"\s+#\s[^\",;\t]*$")
_SWALLOWED_ROW = re.compile(r"\n[^\n]*\d[^\n]*\n")
_WORD = re.compile(r"\"[^\"]*\"|[^ \t]+")


class Row(NamedTuple):
    """`spans` are where the cells stand in a line of whitespace columns."""

    line: int
    cells: list[Cell]
    is_comment: bool = False
    spans: tuple[tuple[int, int], ...] = ()

    @property
    def is_blank(self) -> bool:
        return all(cell == "" for cell in self.cells)

    @property
    def has_number(self) -> bool:
        return not self.is_comment and any(map(is_number, self.cells))


@dataclass(frozen=True)
class Grid:
    """`delimiter` is None for a sheet, and empty where each line is one cell."""

    rows: list[Row]
    delimiter: str | None
    label: str


def without_comment(line: str) -> tuple[str, bool]:
    """A line's content, and whether it was commented out. A header often is."""
    if mark := _COMMENT.match(line):
        return " " * mark.end() + line[mark.end() :], True
    return _TRAILING_COMMENT.sub("", line), False


def text_grids(text: str, delimiter: str | None) -> list[Grid]:
    lines = [without_comment(line) for line in text.rstrip("\n").split("\n")]
    if delimiter is None:
        content = [line for line, is_comment in lines if not is_comment]
        present = [mark for mark in "\t;|," if any(mark in line for line in content)]
        spaced = any(len(line.split()) > 1 for line in content)
        delimiters = [*present, *[WHITESPACE] * spaced, ""]
    elif len(delimiter) > 1:
        raise InputError(f"the delimiter must be one character, not {delimiter!r}")
    else:
        delimiters = [delimiter]
    return [
        Grid(_split(lines, mark), mark, f"split at {mark!r}" if mark else "one column")
        for mark in delimiters
    ]


def _split(lines: list[tuple[str, bool]], delimiter: str) -> list[Row]:
    if delimiter == WHITESPACE:
        rows = []
        for number, (line, is_comment) in enumerate(lines, 1):
            words = list(_WORD.finditer(line.expandtabs()))
            cells: list[Cell] = [word[0].strip('"').strip() for word in words]
            rows.append(Row(number, cells, is_comment, tuple(word.span() for word in words)))
        return rows
    # A quote in a comment must not swallow the lines after it.
    cleaned = [line.replace('"', "") if is_comment else line for line, is_comment in lines]
    source = (f"{line}\n" if line.strip() else "\n" for line in cleaned)
    reader = csv.reader(source, delimiter=delimiter or "\x1f", skipinitialspace=True)
    rows, start = [], 0
    try:
        for record in reader:
            if any(_SWALLOWED_ROW.search(cell) for cell in record):
                raise csv.Error("a quote is never closed")
            rows.append(Row(start + 1, [cell.strip() for cell in record], lines[start][1]))
            start = reader.line_num
    except csv.Error as error:
        raise InputError(f"line {start + 1}: {error}") from error
    return rows


def sheet_grids(content: bytes, sheet: str | None) -> list[Grid]:
    import openpyxl  # It is slow to import, and most files are text.

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions that it drops.
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=stored)
                for stored in (True, False)
            )
            sheets = [
                ws for ws in values.worksheets if sheet is None or ws.title.lower() == sheet.lower()
            ]
            grids = [
                Grid(_sheet_rows(ws, formulas[ws.title]), None, f"sheet {ws.title!r}")
                for ws in sheets
            ]
    except Exception as error:
        raise InputError(f"it is not a readable .xlsx workbook ({error})") from error
    if not grids:
        raise InputError(f"it has no sheet {sheet!r}, only {values.sheetnames}")
    return grids


def _sheet_rows(values: Any, formulas: Any) -> list[Row]:
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # Some writers state a wrong size.
    rows = []
    for number, (stored, written) in enumerate(
        zip(values.iter_rows(), formulas.iter_rows(values_only=True)), 1
    ):
        cells = [_sheet_cell(cell, formula) for cell, formula in zip(stored, written)]
        is_comment = False
        if cells and isinstance(cells[0], str) and _COMMENT.match(cells[0]):
            cells[0], is_comment = without_comment(cells[0])[0].strip(), True
        rows.append(Row(number, cells, is_comment))
    return rows


def _sheet_cell(cell: Any, formula: Any) -> Cell:
    if cell.value is None:
        # A formula that gave an empty text is stored as such; one that was never worked out is not.
        is_uncalculated = formula is not None and cell.data_type == "n"
        return f"{formula} (a formula with no stored value)" if is_uncalculated else ""
    return float(cell.value) if type(cell.value) in (int, float) else str(cell.value).strip()
