"""Where a table starts: under the heading that names its columns, or else with its numbers."""

import difflib
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

from gp_inverse.errors import InputError
from gp_inverse.tables.decoding import fold
from gp_inverse.tables.grids import Row, as_text
from gp_inverse.tables.numbers import Cell, is_garbled, is_missing, is_number, is_rule, is_value

_ROWS_LOOKED_AT = 50
_MOST_ROWS_OF_UNITS = 4
_ROWS_OF_A_TABLE = 5  # fewer, beside a longer one, are settings
_MOST_CANDIDATES = 200
_SHAPES_COUNTED = 5000


class NotThisGrid(InputError):
    """The grid holds no such table at all. Another delimiter or sheet may."""


class NoSuchColumn(NotThisGrid):
    """It does hold numbers, but under other names."""


class Start(NamedTuple):
    """`heading` may be None. `body` is the position of the first row after it."""

    heading: Row | None
    body: int
    width: int


def under_names(rows: list[Row], names: Sequence[str]) -> Start:
    """A title or a comment may hold the names too. The heading is the one with rows under it."""
    wanted = {fold(name) for name in names}
    found = ((at, _with_names(row, wanted)) for at, row in enumerate(rows))
    candidates = dict(islice(((at, row) for at, row in found if row), _MOST_CANDIDATES))
    if not candidates:
        raise _no_such_column(rows, names)
    plain = {at for at in candidates if not rows[at].is_comment}
    counts = {at: _rows_under(rows, at, row, wanted, plain) for at, row in candidates.items()}
    best = max(counts, key=lambda at: (counts[at], at in plain, at))
    heading = candidates[best]
    enough = min(counts[best], _ROWS_OF_A_TABLE)
    for at in sorted(plain) if best in plain and enough > 1 else ():
        if counts[at] >= enough and candidates[at].filled != heading.filled:
            one, other = sorted([rows[at].line, heading.line])
            raise InputError(f"the tables at lines {one} and {other} both have {names[0]!r}")
    pages = (at for at, row in candidates.items() if row.filled == heading.filled)
    first = next(at for at in pages if counts[at] or at == best)
    return Start(candidates[first], first + 1, len(heading.filled))


def _with_names(row: Row, wanted: set[str]) -> Row | None:
    """A mark may open a comment, or belong to a name such as "% moisture"."""
    for form in (row.unmarked(), row) if row.is_comment else (row,):
        if wanted <= {fold(as_text(cell)) for cell in form.cells}:
            return form._replace(is_comment=False)
    return None


def _rows_under(rows: list[Row], at: int, heading: Row, wanted: set[str], ends: set[int]) -> int:
    places = [i for i, cell in enumerate(heading.cells) if fold(as_text(cell)) in wanted]
    count = others = 0
    for position in range(at + 1, len(rows)):
        if position in ends or count == _ROWS_LOOKED_AT or others > _MOST_ROWS_OF_UNITS:
            break
        row = rows[position]
        if row.is_blank or is_rule(row.cells) or (row.is_comment and not row.text[1:2].isdigit()):
            continue
        fits = not row.spans or len(row.cells) == len(heading.cells)
        named = [row.cells[i] for i in places if i < len(row.cells)]
        has_a_gap = any(map(is_missing, named)) and (
            "" not in named or any(map(is_value, row.cells))
        )
        if fits and (has_a_gap or any(map(is_value, named))):
            count += 1
        else:
            others += 1
    return count


def _no_such_column(rows: list[Row], names: Sequence[str]) -> NotThisGrid:
    """It blames a name that the likeliest heading lacks."""
    try:
        start: Start | None = above_numbers(rows)
    except InputError:
        start = None
    end = start.body if start else 0
    nearby = [*rows[:_ROWS_LOOKED_AT], *rows[max(0, end - _ROWS_LOOKED_AT) : end]]
    options = [row.unmarked() for row in nearby if row.filled and not row.has_number]
    options += [start.heading] if start and start.heading else []

    def likeness(row: Row) -> float:
        words = [fold(as_text(cell)) for cell in row.filled]
        closest = (difflib.get_close_matches(fold(name), words, 1, 0.5) for name in names)
        return sum(1 + (found[0] == fold(name)) for name, found in zip(names, closest) if found)

    heading = max(reversed(options), key=likeness, default=None)
    own = {fold(as_text(cell)): cell for cell in (heading.filled if heading else []) if cell != ""}
    missing = next((name for name in names if fold(name) not in own), names[0])
    hint = f"its names are {list(own.values())[:12]}" if own else "give a position from 0"
    if close := difflib.get_close_matches(
        fold(missing), own.keys() - set(map(fold, names)), 1, 0.5
    ):
        hint = f"did you mean {own[close[0]]!r}?"
    kind = NoSuchColumn if start and start.heading else NotThisGrid
    return kind(f"it has no column {missing!r}; {hint}")


def above_numbers(rows: list[Row]) -> Start:
    """The table is the rows of the commonest shape. Its heading is the text just above them."""
    numbered = [at for at, row in enumerate(rows) if row.has_number and not row.is_comment]
    numbered = numbered or [
        at for at, row in enumerate(rows) if row.has_number and row.text[1:2].isdigit()
    ]
    if not numbered:
        raise NotThisGrid("it holds no numbers")
    shapes = {at: _shape(rows[at].filled) for at in numbered[:_SHAPES_COUNTED]}
    usual = Counter(reversed(shapes.values())).most_common(1)[0][0]
    body = next(at for at, shape in shapes.items() if shape == usual)
    above: list[int] = []
    for at in reversed(range(body)):
        row = rows[at]
        if row.is_blank or is_rule(row.cells):
            continue
        shape = _shape(row.filled)
        is_alike = shape[: len(usual)] == usual[: len(shape)] and any(shape)
        if is_alike and not above and (not row.is_comment or row.text[1:2].isdigit()):
            body = at
        elif not row.is_comment or (not above and len(row.unmarked().filled) == len(usual) > 1):
            above.append(at)
        if len(above) > _MOST_ROWS_OF_UNITS:
            break
    return _headed(rows, above, body, usual)


def _headed(rows: list[Row], above: list[int], body: int, usual: tuple[bool, ...]) -> Start:
    """`above` are the lines of text over the body, the nearest first."""
    plain = [at for at in above if not rows[at].is_comment]
    if plain and len(rows[plain[0]].filled) == len(usual):
        heading = rows[plain[0]]
        if any(numeric and is_value(cell) for cell, numeric in zip(heading.cells, usual)):
            raise InputError(f"line {heading.line} is neither a header nor a row of numbers")
        return Start(heading, plain[0] + 1, len(usual))
    if above and rows[above[0]].is_comment and not rows[above[0]].unmarked().has_number:
        return Start(rows[above[0]].unmarked(), above[0] + 1, len(usual))
    return Start(None, body, len(usual))


def _shape(cells: Sequence[Cell]) -> tuple[bool, ...]:
    return tuple(is_number(cell) or is_missing(cell) or is_garbled(cell) for cell in cells)
