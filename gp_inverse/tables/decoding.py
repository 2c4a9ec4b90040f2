"""From a file's bytes to its text."""

import codecs
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

import charset_normalizer

from gp_inverse.errors import InputError
from gp_inverse.limits import MAX_FILE_BYTES, check_limit

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WINDOWS_PAGES = [f"cp{page}" for page in (*range(1250, 1259), 932, 936, 949, 950, 874, 850)]


def read_bytes(path: Path) -> bytes:
    try:
        check_limit(f"bytes in {path.name}", path.stat().st_size, MAX_FILE_BYTES)
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Could not read {path}: {error.strerror}.") from error


def fold(name: str) -> str:
    """A name without its letter case, stray spaces and Unicode variants."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def decode(
    content: bytes, encoding: str | None = None, expected: Sequence[str] = ()
) -> tuple[str, str | None]:
    """The text with plain line ends, and the code page if one had to be assumed.

    Digits are the same in all code pages, so only names depend on the choice. It is the first
    page in which the `expected` names appear, and else the Western one.
    """
    assumed = None
    try:
        text = content.decode(encoding or _unicode_encoding(content))
    except LookupError:
        raise InputError(f"{encoding!r} is not an encoding; try 'cp1252' or 'utf-8'.") from None
    except UnicodeError as error:
        if encoding or content.startswith(tuple(_MARKS)):
            raise InputError(f"it is not valid {encoding or 'Unicode'} text ({error})") from None
        readings = ((content.decode(page, errors="replace"), page) for page in _pages(content))
        western = content.decode("cp1252", errors="replace"), "cp1252"
        matching = (
            found for found in readings if all(fold(name) in fold(found[0]) for name in expected)
        )
        text, assumed = next(matching, western)
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x00\x1a")
    if "\x00" in text:
        raise InputError("it is not a text file; save it as CSV, .xlsx or .npy")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), assumed


def _unicode_encoding(content: bytes) -> str:
    if marked := next((name for mark, name in _MARKS.items() if content.startswith(mark)), None):
        return marked
    # UTF-16 without a mark: the high byte of each digit is zero.
    even, odd = content[:4000:2].count(0), content[1:4000:2].count(0)
    if abs(even - odd) > len(content[:4000]) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _pages(content: bytes) -> Iterator[str]:
    yield "cp1252"
    yield from (match.encoding for match in charset_normalizer.from_bytes(content[:100_000]))
    yield from _WINDOWS_PAGES
