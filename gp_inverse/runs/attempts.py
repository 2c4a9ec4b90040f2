"""Which runs were under way when a study's process died, and how often."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path


class Attempts:
    """A run that is under way has a file, with a byte for each process that began it.

    It is a hint, so a file that cannot be written stops nothing. With no folder it does nothing.
    """

    def __init__(self, run_dir: Path | None, pending: Iterable[int]) -> None:
        self._folder = None if run_dir is None else run_dir / "started"
        self._deaths: dict[int, int] = {}
        self._begun: set[int] = set()
        wanted = set(pending)
        for path in list(self._folder.glob("[0-9]" * 6)) if self._folder else []:
            if int(path.name) in wanted:
                self._deaths[int(path.name)] = path.stat().st_size
            else:
                self._mark(int(path.name), 0)

    def deaths(self, index: int) -> int:
        return self._deaths.get(index, 0)

    def begin(self, index: int) -> None:
        self._begun.add(index)
        self._mark(index, self.deaths(index) + 1)

    def finish(self, index: int) -> None:
        self._begun.discard(index)
        self._deaths.pop(index, None)
        self._mark(index, 0)

    def excuse(self) -> None:
        """The process ends in good order, so its unfinished runs did not kill it."""
        for index in list(self._begun):
            self._mark(index, self.deaths(index))
        self._begun.clear()

    def _mark(self, index: int, count: int) -> None:
        if self._folder is None:
            return
        path = self._folder / f"{index:06d}"
        with suppress(OSError):
            if count:
                self._folder.mkdir(exist_ok=True)
                path.write_bytes(b"." * count)
            else:
                path.unlink()
