"""Where a problem file's runs are made, if not on this machine."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from pathlib import Path

from gp_inverse.cli.sections import Section
from gp_inverse.errors import SetupError
from gp_inverse.runs.job_queue import JobQueue

_OPTIONAL = {"cores": (int,), **dict.fromkeys(["queue", "account", "interface"], (str,))}
_LINES = ("setup", "directives")


def read_job_queue(section: Section, base: Path) -> JobQueue:
    section.allow(["system", "jobs", "memory", "walltime", "logs", *_OPTIONAL, *_LINES])
    given = section.given(_OPTIONAL)
    given |= {key: section.texts(key) for key in _LINES}
    given |= {key: section.require(key, str) for key in ("memory", "walltime")}
    system, jobs = section.require("system", str).lower(), section.require("jobs", int)
    logs = base / Path(section.get("logs", str) or "job-logs").expanduser()
    with section.blamed():
        return JobQueue(system, jobs=jobs, logs=logs, **given)


@contextmanager
def executor_at(place: JobQueue | str | None) -> Iterator[Executor | None]:
    """`place` may be the address of a Dask scheduler."""
    if place is None:
        yield None
    elif isinstance(place, JobQueue):
        with place.executor() as executor:
            yield executor
    else:
        try:
            from distributed import Client

            client = Client(place, set_as_default=False)
        except ImportError as error:
            hint = 'pip install "dask[distributed]"'
            raise SetupError(f"[run] scheduler needs Dask: {hint}") from error
        except (OSError, ValueError) as error:
            raise SetupError(f"[run] scheduler {place!r} cannot be reached: {error}") from error
        with client:
            yield client.get_executor()
