"""The TOML problem file. docs/problem-file.md lists every key."""

import math
import sys
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gp_inverse.cli.families import read_distribution
from gp_inverse.cli.noise_models import columns_named, is_a_model, read_model, with_limits
from gp_inverse.cli.places import read_job_queue
from gp_inverse.cli.python_simulator import PythonSimulator, named_function
from gp_inverse.cli.sections import NUMBER, Section, suggestion
from gp_inverse.errors import InputError, SetupError
from gp_inverse.limits import check_count, check_positive
from gp_inverse.noise.base import NoiseModel
from gp_inverse.noise.families import GroupedNoise
from gp_inverse.noise.gaussian import GaussianNoise
from gp_inverse.numerics.randomness import resolve_device
from gp_inverse.problem.inverse_problem import InverseProblem
from gp_inverse.runs.command import CommandSimulator
from gp_inverse.runs.job_queue import JobQueue
from gp_inverse.runs.umbridge import UMBridgeSimulator
from gp_inverse.surrogates.methods import METHODS, choose_surrogate
from gp_inverse.tables.columns import Dialect, read_columns
from gp_inverse.tables.decoding import decode, fold, read_bytes
from gp_inverse.tables.numbers import is_number

_COUNTS = {"max_calls": 1, "initial_calls": 2, "batch_size": 1, "workers": 1, "seed": 0}
_CHOICES = {"method": ["auto", *METHODS], "stop": ["validated", "paper"]}
_RUN_KEYS: dict[str, tuple[type, ...]] = {
    **dict.fromkeys(_COUNTS, (int,)),
    **dict.fromkeys([*_CHOICES, "device", "scheduler", "run_dir", "earlier_runs"], (str,)),
    **dict.fromkeys(["asynchronous", "adaptive", "progress"], (bool,)),
    **dict.fromkeys(["timeout", "max_cheap_calls", "outage_wait"], NUMBER),
}
_SIMULATOR_KEYS = {
    "command": ["templates", "files", "output", "column", "work_dir", "keep"],
    "python": [],
    "umbridge": [],
}
_DIALECT_KEYS = ("sheet", "delimiter", "decimal", "encoding")


@dataclass(frozen=True)
class ProblemFile:
    """`options` are keyword arguments of `solve`."""

    problem: InverseProblem
    options: dict[str, Any]
    scheduler: str | None
    noise_text: str
    cluster: JobQueue | None = None


def read_problem_file(path: Path) -> ProblemFile:
    content = read_bytes(path)
    try:
        return _read(_parse(content, path), path.absolute().parent)
    except (InputError, SetupError) as error:
        raise type(error)(f"{path.name}: {' '.join(str(error).splitlines())}") from error


def _parse(content: bytes, path: Path) -> Section:
    text, assumed = decode(content)
    try:
        entries = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        line = _line_of(error, text)
        hints = {
            "\\": " Write paths with / or in 'single quotes'.",
            "\u201c": ' Use plain "quotes".',
            "\xa0": " It holds a non-breaking space.",
        }
        hint = next((hint for mark, hint in hints.items() if mark in line), "")
        raise InputError(f"{error}: {line.strip()!r}.{hint}") from error
    if assumed and not repr(entries).isascii():
        print(f"{path.name} is not UTF-8, and was read as {assumed}.", file=sys.stderr)
    return Section("", entries)


def _line_of(error: tomllib.TOMLDecodeError, text: str) -> str:
    number = str(error).rpartition("at line ")[2].partition(",")[0]
    return (
        text.split("\n")[int(number) - 1] if number.isdigit() else text.rstrip().rpartition("\n")[2]
    )


def _read(file: Section, base: Path) -> ProblemFile:
    file.allow(
        [
            "simulator",
            "cheap_simulator",
            "parameters",
            "constraint",
            "observations",
            "run",
            "cluster",
        ]
    )
    parameters, observations = file.table("parameters"), file.table("observations")
    prior, constraint = _parameters(parameters, file, base)
    options = _run_options(Section("run", file.get("run", dict) or {}), base)
    values, noise = _observations(observations, base)
    with observations.blamed():
        problem = InverseProblem(None, prior, values, noise, constraint=constraint)
    with Section("run", {}).blamed("method"):
        choose_surrogate(options.get("method", "auto"), problem)
    simulator = _simulator(file.table("simulator"), base, options)
    with file.blamed("simulator"):
        problem = InverseProblem(simulator, prior, values, noise, constraint=constraint)
    if "cheap_simulator" in file:
        limits: dict[str, Any] = {}
        cheap = _simulator(file.table("cheap_simulator"), base, limits)
        if limits:
            raise InputError("cheap_simulator.timeout: a function shares the limit in [run].")
        with file.blamed("cheap_simulator"):
            problem = InverseProblem(
                simulator, prior, values, noise, constraint=constraint, cheap_simulator=cheap
            )
    scheduler = options.pop("scheduler", None)
    cluster = read_job_queue(file.table("cluster"), base) if "cluster" in file else None
    if cluster and scheduler:
        raise InputError("give either [cluster] or run.scheduler, not both.")
    return ProblemFile(problem, options, scheduler, str(observations.entries["noise"]), cluster)


def _parameters(section: Section, file: Section, base: Path) -> tuple[dict[str, Any], Any]:
    """The prior, and the constraint. That may stand among the parameters, or above all tables."""
    entries, constraint = dict(section.entries), None
    holder = section if isinstance(entries.get("constraint"), str) else file
    if (stated := holder.get("constraint", str)) is not None:
        with holder.blamed("constraint"):
            constraint = named_function(stated, base)
        if holder is section:
            del entries["constraint"]
    if not entries:
        raise InputError("the table [parameters] is empty.")
    for name, entry in entries.items():
        if isinstance(entry, dict):
            entries[name] = read_distribution(section.table(name))
        elif type(entry) not in NUMBER:
            raise InputError(
                f'parameters.{name} must be a table, such as {{ distribution = "normal", mean = 0, '
                f"std = 1 }}, or a number, not {entry!r}."
            )
    with section.blamed():
        InverseProblem.from_log_likelihood(None, entries, constraint=constraint)
    return entries, constraint


def _portable(text: str) -> str:
    """A path that was typed on Windows."""
    return text.replace("\\", "/")


def _run_options(section: Section, base: Path) -> dict[str, Any]:
    section.allow(_RUN_KEYS)
    options = section.given(_RUN_KEYS)
    for key, value in options.items():
        if key in _COUNTS:
            check_count(section.path(key), value, _COUNTS[key])
        elif key in _CHOICES:
            options[key] = value.lower()
            if options[key] not in _CHOICES[key]:
                raise InputError(
                    f"{section.path(key)} {value!r} is unknown. {suggestion(value, _CHOICES[key])}"
                )
        elif key in ("run_dir", "earlier_runs"):
            options[key] = base / Path(_portable(value)).expanduser()
        elif key == "timeout" or (key == "outage_wait" and value not in (0, math.inf)):
            check_positive(section.path(key), value)
    with section.blamed("device"):
        resolve_device(options.get("device"))
    return options


def _simulator(section: Section, base: Path, options: dict[str, Any]) -> Any:
    section.allow([*_SIMULATOR_KEYS, *_SIMULATOR_KEYS["command"], "timeout"])
    kinds = [kind for kind in _SIMULATOR_KEYS if kind in section]
    if len(kinds) != 1:
        raise InputError(
            f"the table [{section.name}] needs exactly one of command, python and umbridge."
        )
    section.allow([kinds[0], *_SIMULATOR_KEYS[kinds[0]], "timeout"])
    if (timeout := section.get("timeout", *NUMBER)) is not None:
        check_positive(section.path("timeout"), timeout)
    if kinds == ["python"]:
        file, _, name = section.require("python", str).rpartition(":")
        if not file:
            raise InputError(f'{section.path("python")} must read "model.py:function".')
        if timeout is not None:
            options["timeout"] = timeout
        with section.blamed("python"):
            return PythonSimulator(base / _portable(file), name)
    if kinds == ["umbridge"]:
        server = section.table("umbridge")
        kinds_of: dict[str, tuple[type, ...]] = {
            "model": (str,),
            "config": (dict,),
            "retries": (int,),
            "startup_timeout": NUMBER,
        }
        server.allow(["url", *kinds_of])
        url, given = server.require("url", str), server.given(kinds_of)
        with server.blamed():
            return UMBridgeSimulator(url, timeout=timeout, **given)
    given = section.given(
        {"output": (str,), "column": (str, int), "work_dir": (str,), "keep": (bool,)}
    )
    given |= {key: _portable(given[key]) for key in ("output", "work_dir") if key in given}
    given |= {key: list(map(_portable, section.texts(key))) for key in ("templates", "files")}
    # "{python}" is the interpreter that gp-inverse runs on, whatever it is called on this system.
    command = [sys.executable if part == "{python}" else part for part in section.texts("command")]
    with section.blamed():
        return CommandSimulator(
            [*map(_portable, command[:1]), *command[1:]], timeout=timeout, base_dir=base, **given
        )


def _observations(section: Section, base: Path) -> tuple[np.ndarray, NoiseModel]:
    section.allow(["file", "column", "noise", "groups", *_DIALECT_KEYS])
    file = section.require("file", str)
    if not file.isprintable():
        raise InputError(
            f"observations.file is {file!r}. Write paths with / or in 'single quotes'."
        )
    column, noise = (
        section.get("column", str, int, list),
        section.require("noise", *NUMBER, str, dict),
    )
    columns = section.texts("column") if isinstance(column, list) else [column]
    if not columns:
        raise InputError("observations.column is an empty list.")
    dialect = Dialect(**section.given(dict.fromkeys(_DIALECT_KEYS, (str,))))
    groups, noise_column = section.get("groups", str), [noise] if isinstance(noise, str) else []
    if noise_column and is_number(noise.removesuffix("%")):
        raise InputError(
            f"observations.noise is {noise!r}. Give a number in the observations' units, without "
            "quotes, or the name of a column of them."
        )
    named = noise_column or columns_named(noise)
    with section.blamed():
        read = read_columns(
            base / _portable(file), [*columns, *named], groups, dialect, len(columns)
        )
    values, labels = np.concatenate(read.numbers[: len(columns)]), read.labels
    by_name = {key: np.tile(x, len(columns)) for key, x in zip(named, read.numbers[len(columns) :])}
    if labels is not None:
        labels = labels * len(columns)
    elif len(columns) > 1 and isinstance(noise, dict) and "distribution" not in noise:
        labels = [str(name) for name in columns for _ in read.numbers[0]]
    found = _noise(section, base, by_name, labels, ~np.isnan(values))
    with section.blamed("noise"):
        return values, with_limits(found, values, np.concatenate(read.below))


def _noise(
    section: Section,
    base: Path,
    columns: dict[str, np.ndarray],
    labels: list[str] | None,
    present: np.ndarray,
) -> NoiseModel:
    stated = section.entries["noise"]
    if is_a_model(stated):
        return read_model(section.table("noise"), base, columns, labels)
    if labels is None:
        std = columns[stated] if isinstance(stated, str) else _level(section, "noise")
        with section.blamed("noise"):
            return GaussianNoise(std)
    levels, labels = _by_group(section, labels, present)
    with section.blamed("noise"):
        if not any(isinstance(level, Section) for level in levels.values()):
            return GaussianNoise(levels, groups=labels)
    models = {
        label: read_model(level, base, columns, None)
        if isinstance(level, Section)
        else GaussianNoise(level)
        for label, level in levels.items()
    }
    return GroupedNoise(models, labels)


def _level(section: Section, key: str) -> Any:
    """A number, a distribution, or the table of a noise model."""
    level = section.require(key, *NUMBER, dict)
    if is_a_model(level):
        return section.table(key)
    return read_distribution(section.table(key)) if isinstance(level, dict) else level


def _by_group(section: Section, labels: list[str], present: np.ndarray) -> tuple[dict, list[str]]:
    """Each group's level, and the labels as the problem file spells them."""
    noise, used = section.table("noise"), dict.fromkeys(np.array(labels)[present].tolist())
    if "distribution" in noise:  # One prior, for a level of each group's own.
        levels = dict.fromkeys(
            {fold(label): label for label in reversed(used)}.values(), _level(section, "noise")
        )
    else:
        levels = {label: _level(noise, label) for label in noise.entries}
    spelled = {fold(label): label for label in levels} | {label: label for label in levels}
    found = [spelled.get(label) or spelled.get(fold(label)) for label in labels]
    for label, match, needed in zip(labels, found, present):
        if needed and match is None:
            raise InputError(
                f"observations.noise has no level for the group {label!r}. "
                f"{suggestion(label, levels)}"
            )
    # A missing observation needs no group.
    return levels, [match or next(iter(levels)) for match in found]
