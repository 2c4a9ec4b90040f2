"""Dates and times of day, as people and loggers write them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import numpy as np
from dateutil import parser

from gp_inverse.errors import InputError

_NUMBERED = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2\d{2}(\d{2})?\b.*")
_CLOCK = re.compile(r"(?:(\d+) days?, )?(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?")
_END_OF_DAY = re.compile(r"(?<=[ T])24:00(:00)?$")
_DEFAULTS = (datetime(2000, 1, 1), datetime(2001, 1, 1))


def read_times(texts: Sequence[str], date_format: str | None = None) -> np.ndarray | None:
    """datetime64, or seconds for times of day. NaT or NaN where a text is empty.

    None if they are not all such. A time with a zone becomes UTC.
    """
    filled = [text for text in texts if text]
    clocks = {text: _CLOCK.fullmatch(text) for text in filled if date_format is None}
    if clocks and all(clocks.values()):
        return np.array([_seconds(clocks.get(text)) for text in texts])
    is_day_first = date_format is None and _is_day_first(filled)
    dates = {}
    for text in dict.fromkeys(filled):
        if (date := _date(text, date_format, is_day_first)) is None:
            if date_format is not None:
                raise InputError(f"{text!r} does not have the date_format {date_format!r}")
            return None
        dates[text] = date
    return np.array([dates.get(text) for text in texts], dtype="datetime64[us]") if dates else None


def without_zone(date: datetime) -> datetime:
    return date if date.tzinfo is None else date.astimezone(UTC).replace(tzinfo=None)


def _seconds(clock: re.Match[str] | None) -> float:
    if clock is None:
        return np.nan
    days, hours, minutes, seconds = (
        float((part or "0").replace(",", ".")) for part in clock.groups()
    )
    return ((days * 24 + hours) * 60 + minutes) * 60 + seconds


def _is_day_first(texts: Sequence[str]) -> bool:
    found = [match for text in texts if (match := _NUMBERED.fullmatch(text))]
    day_first, month_first = (any(int(match[i]) > 12 for match in found) for i in (1, 3))
    day_first |= not month_first and any(match[2] == "." for match in found)
    doubtful = next((match[0] for match in found if int(match[1]) != int(match[3])), None)
    if doubtful and day_first == month_first:
        raise InputError(
            f"{doubtful!r} may have the day or the month first; set date_format, such as "
            '"%d/%m/%Y %H:%M"'
        )
    return day_first


def _date(text: str, date_format: str | None, is_day_first: bool) -> datetime | None:
    late = timedelta(days=bool(_END_OF_DAY.search(text)))
    text = _END_OF_DAY.sub(r"00:00\1", text)
    with suppress(ValueError, OverflowError):
        if date_format is not None:
            return without_zone(datetime.strptime(text, date_format)) + late
        with suppress(ValueError):
            return without_zone(datetime.fromisoformat(text)) + late
        if text.isalnum():
            return None
        # What the text leaves out comes from the default, so two of them show a missing year.
        one, other = (
            parser.parse(text, default=default, dayfirst=is_day_first) for default in _DEFAULTS
        )
        if one == other:
            return without_zone(one) + late
    return None
