"""Our own requests to one server, so that time spent behind them is not a run's own.

A request is a file, which all threads and workers on this machine see.
"""

import os
import tempfile
import time
import uuid
from contextlib import suppress
from pathlib import Path

import filelock
import psutil

_HEAD_START = 0.05  # seconds: with it, requests reach the server in the order of their tickets


class WaitingLine:
    def __init__(self) -> None:
        self._name = f"gp-inverse-line-{uuid.uuid4().hex}"

    @property
    def _folder(self) -> Path:
        return Path(tempfile.gettempdir()) / self._name

    def join(self) -> Path:
        """A ticket for a request that is sent at once."""
        self._folder.mkdir(mode=0o700, exist_ok=True)
        with filelock.FileLock(self._folder / "lock"):
            if self._tickets():
                time.sleep(_HEAD_START)
            ticket = self._folder / f"{time.time_ns()}-{os.getpid()}"
            ticket.touch()
        return ticket

    def is_first(self, ticket: Path) -> bool:
        return not any(other.name < ticket.name for other in self._tickets())

    def leave(self, ticket: Path) -> None:
        with suppress(OSError):
            ticket.unlink()

    def _tickets(self) -> list[Path]:
        tickets = self._folder.glob("[0-9]*-[0-9]*")
        return [found for found in tickets if psutil.pid_exists(int(found.name.split("-")[1]))]
