"""Finding the header and the data rows in a grid, and reading columns from them."""

import difflib
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from gp_inverse.errors import InputError
from gp_inverse.tables.decoding import fold
from gp_inverse.tables.grids import WHITESPACE, Grid, Row
from gp_inverse.tables.numbers import Cell, is_missing, is_number, parse, proven_decimals

_STARTS_LIKE_A_NUMBER = re.compile(r"[<>=~+\-.]*\s*\d(?!/)|#|=")
_SUMMARY = re.compile(r"(sum|summe|totals?|mean|average|avg|mittelwert|gesamt)\b", re.IGNORECASE)


class NotThisGrid(InputError):
    """The grid holds no such table at all. Another delimiter or sheet may."""


@dataclass(frozen=True)
class Table:
    """Data rows of equal width. `header` is empty if there is none."""

    header: list[str]
    rows: list[Row]
    blank_rows: list[Row]
    delimiter: str | None

    @classmethod
    def find(cls, grid: Grid, names: Sequence[str]) -> "Table":
        """Under the header that has all the `names`, or with none, where the numbers start."""
        header, body = _under_header(grid.rows, names) if names else _from_first_numbers(grid.rows)
        body = [row for row in body if not row.is_comment]
        filled = [row for row in body if not row.is_blank]
        if filled and header and _is_units(filled[0], filled[1:]):
            body = body[body.index(filled.pop(0)) + 1 :]
        width = len(_trimmed(header)) or max(len(_trimmed(row.cells)) for row in filled)
        if (
            grid.delimiter == WHITESPACE
            and filled
            and len(header) > max(len(r.cells) for r in filled)
        ):
            raise InputError(
                "its header has more words than its rows have cells; quote names with spaces"
            )
        while filled and width > 1 and _is_a_note(filled[-1], filled[0]):
            filled.pop()
        if not filled:
            raise NotThisGrid("it has a header but no rows of data")
        if _SUMMARY.match(str(filled[-1].cells[0])):
            raise InputError(
                f"line {filled[-1].line} looks like a summary ({filled[-1].cells[0]!r}), "
                "not a measurement; remove it"
            )
        # In a single column, a quoted empty cell is the one way to mark a missing value by itself.
        quoted = [
            row for row in body if width == 1 and row.cells == [""] and grid.delimiter is not None
        ]
        rows = sorted([*filled, *quoted], key=lambda row: row.line)
        between = [row for row in body if row.is_blank and rows[0].line < row.line < rows[-1].line]
        columns = _column_spans(rows, width) if grid.delimiter == WHITESPACE else None
        return cls(
            [str(cell) for cell in header],
            [_at_width(row, width, columns, grid.delimiter) for row in rows],
            [row for row in between if row not in quoted],
            grid.delimiter,
        )

    @property
    def width(self) -> int:
        return len(self.rows[0].cells)

    def numeric_columns(self) -> list[int]:
        return [i for i in range(self.width) if any(is_number(row.cells[i]) for row in self.rows)]

    def index_of(self, column: str | int) -> int:
        if isinstance(column, int):
            if not 0 <= column < self.width:
                raise NotThisGrid(
                    f"it has {self.width} columns, numbered from 0, and no column {column}"
                )
            return column
        matches = [i for i, name in enumerate(self.header) if fold(name) == fold(column)]
        exact = [i for i in matches if self.header[i] == column]
        if len(exact or matches) > 1:
            raise InputError(f"it has more than one column named {column!r}; rename one")
        return (exact or matches)[0]

    def texts(self, index: int) -> list[str]:
        cells = (row.cells[index] for row in self.rows)
        return [cell if isinstance(cell, str) else f"{cell:.15g}" for cell in cells]

    def numbers(self, index: int, decimal: str | None) -> np.ndarray:
        """NaN where a cell is missing."""
        decimal = decimal or self._decimal_mark(index)
        values = []
        for row in self.rows:
            if (value := parse(row.cells[index], decimal)) is None:
                raise InputError(
                    f"line {row.line} has {row.cells[index]!r} where a number should be"
                )
            values.append(value)
        return np.array(values)

    def _decimal_mark(self, index: int) -> str:
        cells = [row.cells[index] for row in self.rows]
        proven = proven_decimals(cells)
        if len(proven) == 2:
            raise InputError(
                f"a column mixes decimal points and commas: {proven['.']!r} and {proven[',']!r}"
            )
        if proven:
            return next(iter(proven))
        doubtful = next(
            (
                row
                for row in self.rows
                if is_number(cell := row.cells[index]) and parse(cell, ".") != parse(cell, ",")
            ),
            None,
        )
        if doubtful is None:
            return "."
        # Only cells such as 1,234 are left: the rest of the file, or its delimiter, must tell.
        marks = {mark for cell in cells if isinstance(cell, str) for mark in ".," if mark in cell}
        elsewhere = set(proven_decimals(cell for row in self.rows for cell in row.cells))
        usual = elsewhere or {"," if self.delimiter == ";" else "."}
        if len(marks) == 1 and marks == usual:
            return marks.pop()
        raise InputError(
            f"line {doubtful.line} has {doubtful.cells[index]!r}, whose mark "
            "may be a decimal one or "
            'a thousands separator; set decimal = "." or ","'
        )


def _trimmed(cells: Sequence[Cell]) -> Sequence[Cell]:
    return cells[: max((index + 1 for index, cell in enumerate(cells) if cell != ""), default=0)]


def _under_header(rows: list[Row], names: Sequence[str]) -> tuple[list[Cell], list[Row]]:
    wanted, found = {fold(name) for name in names}, None
    for position, row in enumerate(rows):
        if wanted <= {fold(str(cell)) for cell in row.cells}:
            # A title or a comment may name the column too. The header is the last before the data.
            if found is None or rows[found].is_comment or not row.is_comment:
                found = position
        elif (
            found is not None
            and row.has_number
            and len(row.cells) >= len(_trimmed(rows[found].cells))
        ):
            later = rows[position:]
            if not any(
                wanted <= {fold(str(c)) for c in r.cells} and len(r.cells) > len(row.cells)
                for r in later[:50]
                if not r.is_comment
            ):
                break
    if found is not None:
        return rows[found].cells, rows[found + 1 :]
    seen = {
        fold(cell): cell
        for row in rows[:50]
        for cell in row.cells
        if isinstance(cell, str) and cell and not is_number(cell)
    }
    missing = next((name for name in names if fold(name) not in seen), names[0])
    close = difflib.get_close_matches(fold(missing), seen, 1, 0.5)
    hint = (
        f"did you mean {seen[close[0]]!r}?"
        if close
        else f"its names are {list(seen.values())[:12]}"
    )
    raise NotThisGrid(f"it has no column {missing!r}; {hint}")


def _from_first_numbers(rows: list[Row]) -> tuple[list[Cell], list[Row]]:
    def shape(row: Row) -> tuple[bool, ...]:
        return tuple(is_number(cell) or is_missing(cell) for cell in _trimmed(row.cells))

    shapes = Counter(shape(row) for row in reversed(rows) if row.has_number)
    if not shapes:
        raise NotThisGrid("it holds no numbers")
    usual = shapes.most_common(1)[0][0]
    start = next(
        i
        for i, row in enumerate(rows)
        if not row.is_comment
        and not row.is_blank
        and shape(row) == usual[: len(shape(row))]
        and any(shape(row))
    )
    above = [row for row in rows[:start] if not row.is_blank and not row.is_comment]
    if not above or len(_trimmed(above[-1].cells)) != len(usual):
        return [], rows[start:]
    header = above[-1]
    if any(
        numeric and _STARTS_LIKE_A_NUMBER.match(str(cell))
        for cell, numeric in zip(header.cells, usual)
    ):
        raise InputError(f"line {header.line} is neither a header nor a row of numbers")
    return header.cells, rows[rows.index(header) + 1 :]


def _is_units(row: Row, later: list[Row]) -> bool:
    """A row such as `s, mm` or `[mm]` under the header."""
    if (
        not later
        or row.has_number
        or any(_STARTS_LIKE_A_NUMBER.match(str(cell)) for cell in row.cells)
    ):
        return False
    numeric = {i for below in later[:5] for i, cell in enumerate(below.cells) if is_number(cell)}
    over_numbers = [str(cell) for i, cell in enumerate(row.cells) if i in numeric]
    words = [cell for cell in over_numbers if not is_missing(cell)]
    dashes = over_numbers.count("-")  # No unit, or no value.
    if dashes and not words:
        raise InputError(
            f"line {row.line} has a dash, which may be a unit or a missing value; write NaN there, "
            "or remove the line"
        )
    return len(words) + dashes > 1 or any(word[0] in "[(" for word in words)


def _is_a_note(row: Row, first: Row) -> bool:
    """Text under the table, such as who exported it."""
    if row is first or is_number(row.cells[0]) or is_missing(row.cells[0]):
        return False
    alone = len(row.cells) == 1 or (len(_trimmed(row.cells)) == 1 and is_number(first.cells[0]))
    return alone or (bool(row.spans) and not row.has_number and len(row.cells) != len(first.cells))


def _column_spans(rows: list[Row], width: int) -> list[tuple[int, int]]:
    """Where each whitespace column stands, or nothing if they are not lined up."""
    columns = list(zip(*(row.spans for row in rows if len(row.cells) == width)))
    spans = [
        (min(start for start, _ in column), max(end for _, end in column)) for column in columns
    ]
    return spans if all(left[1] < right[0] for left, right in pairwise(spans)) else []


def _at_width(
    row: Row, width: int, columns: list[tuple[int, int]] | None, delimiter: str | None
) -> Row:
    cells = list(row.cells)
    if len(_trimmed(cells)) > width:
        hint = "; decimal commas need semicolons between the cells" if delimiter == "," else ""
        raise InputError(f"line {row.line} has {len(_trimmed(cells))} cells, not {width}{hint}")
    if columns is not None and len(cells) < width:
        homes = [
            [i for i, (low, high) in enumerate(columns) if start < high and end > low]
            for start, end in row.spans
        ]
        placed = {home[0]: cell for home, cell in zip(homes, cells) if len(home) == 1}
        if len(placed) < len(cells):
            raise InputError(
                f"line {row.line} has {len(cells)} of {width} cells, "
                "and spaces cannot show which is empty; write NaN there"
            )
        cells = [placed.get(index, "") for index in range(width)]
    return row._replace(cells=(cells + [""] * width)[:width])
