"""Input files with `{{ name }}` where a parameter's value belongs."""

import codecs
import difflib
import re
import stat
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from gp_inverse.errors import InputError, SetupError

_PLACEHOLDER = re.compile(r"\{\{\s*([^{}\r\n]*?)\s*\}\}")
_LOOKS_LIKE_A_NAME = re.compile(r"[^\W\d][\w .\-\[\]]*")


def fill(text: str, values: Mapping[str, float], label: str) -> tuple[str, set[str]]:
    """The text with each placeholder replaced, and the names that were used."""
    used: set[str] = set()

    def replace(match: re.Match[str]) -> str:
        # A file in a Windows code page keeps its bytes as escapes; a name is read through them.
        raw = match[1].encode(errors="surrogateescape")
        name = match[1] if match[1] in values else raw.decode("cp1252", errors="replace")
        if name in values:
            used.add(name)
            return repr(values[name])
        if _LOOKS_LIKE_A_NAME.fullmatch(match[1]):
            close = difflib.get_close_matches(match[1], values, 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"They are {list(values)}."
            raise InputError(f"{match[0]} in {label} is not one of the parameters. {hint}")
        return match[0]  # The program's own braces, such as {{1, 2}}.

    return _PLACEHOLDER.sub(replace, text), used


@dataclass(frozen=True)
class Template:
    """All but the placeholders is written back byte for byte, whatever the file's encoding."""

    text: str
    encoding: str
    mode: int

    @classmethod
    def read(cls, path: Path) -> "Template":
        try:
            content, mode = path.read_bytes(), stat.S_IMODE(path.stat().st_mode)
        except OSError as error:
            raise SetupError(f"Could not read the template {path}: {error.strerror}.") from error
        marks = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
        encoding = marks.get(content[:2], "utf-8")
        return cls(content.decode(encoding, errors="surrogateescape"), encoding, mode)

    def write(self, path: Path, values: Mapping[str, float]) -> None:
        text = fill(self.text, values, path.name)[0]
        path.write_bytes(text.encode(self.encoding, errors="surrogateescape"))
        path.chmod(self.mode | stat.S_IWUSR)
