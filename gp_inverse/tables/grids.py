"""A file's cells, in each way that it could be split into them."""

import csv
import io
import re
import warnings
import zipfile
from dataclasses import dataclass
from typing import Any, NamedTuple

from gp_inverse.errors import InputError
from gp_inverse.limits import MAX_FILE_BYTES, check_limit
from gp_inverse.tables.numbers import Cell, is_number

WHITESPACE = " "
# Excel's #N/A and #DIV/0! are cells, not comments.
COMMENT = re.compile(r"\s*(#(?!N/?A\b|N/[DB]\b|NV\b|[A-Z/0]+[!?])|%|//|!)+")
_TRAILING_COMMENT = re.compile(r"(?<=\S)\s+#\s[^\",;\t]*$")
_SWALLOWED_ROW = re.compile(r"\n[^\n]*\d[^\n]*\n")
_WORD = re.compile(r"\"[^\"]*\"|[^ \t\f]+")


class Row(NamedTuple):
    """Its cells as they are written. `spans` are where they stand in whitespace columns."""

    line: int
    cells: list[Cell]
    is_comment: bool = False
    spans: tuple[tuple[int, int], ...] = ()

    @property
    def is_blank(self) -> bool:
        return all(cell == "" for cell in self.cells)

    @property
    def has_number(self) -> bool:
        return any(map(is_number, self.cells))

    @property
    def filled(self) -> list[Cell]:
        """Without the empty cells at its end."""
        end = len(self.cells)
        while end and self.cells[end - 1] == "":
            end -= 1
        return self.cells[:end]

    @property
    def text(self) -> str:
        return " ".join(as_text(cell) for cell in self.cells if cell != "")

    def unmarked(self) -> "Row":
        """Without its comment mark. A heading often has one."""
        if not self.is_comment:
            return self
        first = COMMENT.sub("", str(self.cells[0]), count=1).strip().strip('"')
        cells = [first, *self.cells[1:]] if first or not self.spans else self.cells[1:]
        return self._replace(cells=cells, is_comment=False)


@dataclass(frozen=True)
class Grid:
    """`delimiter` is None for a sheet, and empty where each line is one cell."""

    rows: list[Row]
    delimiter: str | None
    label: str


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def without_trailing_comment(line: str) -> str:
    return _TRAILING_COMMENT.sub("", line) if "#" in line and not COMMENT.match(line) else line


def text_grids(lines: list[str], delimiter: str | None) -> list[Grid]:
    lines = [without_trailing_comment(line) for line in lines]
    if delimiter is None:
        content = [line for line in lines if not COMMENT.match(line) or line[1:2].isdigit()]
        present = [mark for mark in "\t;|," if any(mark in line for line in content)]
        spaced = any(len(line.split()) > 1 for line in content)
        # A space after a comma is padding.
        spaced &= 2 * sum(", " in line or "; " in line for line in content) <= sum(
            " " in line.strip() for line in content
        )
        delimiters = [*present, *[WHITESPACE] * spaced, ""]
        # Where many lines have a delimiter that no number can hold, they are not one column.
        if any(sum(mark in line for line in content) > 1000 for mark in "\t;|"):
            delimiters.pop()
    elif len(delimiter) > 1:
        raise InputError(f"the delimiter must be one character, not {delimiter!r}")
    else:
        delimiters = [delimiter]
    return [
        Grid(_split(lines, mark), mark, f"split at {mark!r}" if mark else "one column")
        for mark in delimiters
    ]


def _split(lines: list[str], delimiter: str) -> list[Row]:
    are_comments = [bool(COMMENT.match(line)) for line in lines]
    rows = []
    if delimiter == WHITESPACE:
        for number, (line, is_comment) in enumerate(zip(lines, are_comments), 1):
            words = list(_WORD.finditer(line.expandtabs()))
            cells: list[Cell] = [word[0].strip('"').strip() for word in words]
            rows.append(Row(number, cells, is_comment, tuple(word.span() for word in words)))
        return rows
    # A quote in a comment must not swallow the lines after it.
    cleaned = (
        line.replace('"', "") if is_comment and line.count('"') % 2 else line
        for line, is_comment in zip(lines, are_comments)
    )
    source = (f"{line}\n" if line.strip() else "\n" for line in cleaned)
    reader = csv.reader(source, delimiter=delimiter or "\x1f", skipinitialspace=True)
    start = 0
    try:
        for record in reader:
            if reader.line_num > start + 1 and any(map(_SWALLOWED_ROW.search, record)):
                raise csv.Error("a quote is never closed")
            rows.append(Row(start + 1, [cell.strip() for cell in record], are_comments[start]))
            start = reader.line_num
    except csv.Error as error:
        raise InputError(f"line {start + 1}: {error}") from error
    return rows


def sheet_grids(content: bytes, sheet: str | None) -> list[Grid]:
    import openpyxl  # It is slow to import, and most files are text.

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        check_limit("bytes in the unpacked workbook", unpacked, MAX_FILE_BYTES)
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
    except InputError:
        raise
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
        rows.append(Row(number, cells, bool(cells and COMMENT.match(str(cells[0])))))
    return rows


def _sheet_cell(cell: Any, formula: Any) -> Cell:
    if cell.value is None:
        # A formula that gave an empty text is stored as such; one that was never worked out is not.
        is_uncalculated = formula is not None and cell.data_type == "n"
        return f"{formula} (a formula with no stored value)" if is_uncalculated else ""
    return float(cell.value) if type(cell.value) in (int, float) else str(cell.value).strip()
