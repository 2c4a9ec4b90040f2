"""A study on a real SLURM queue, from the manual's own [cluster] table.

It starts a one-node SLURM on loopback, so it must run as root, and installs Debian's packages if
they are missing. One job is cancelled in the middle of a run, and the others reach their time
limit. It takes about four minutes.
"""

import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

import gp_inverse as gi

MANUAL = Path(__file__).parents[2] / "docs" / "clusters.md"
# A laptop's sizes for the manual's. Nothing else in its table is changed.
SMALLER = {"jobs": "2", "cores": "2", "memory": '"1GB"', "walltime": '"00:01:00"'}
MATRIX, MEASURED, NOISE = np.array([[1.0, 1.0], [1.0, -1.0], [2.0, 0.5]]), [0.9, 0.1, 1.2], 0.1

SOLVER = """
import os, sys, time
a, b = map(float, sys.argv[1:])
def log(event):
    with open({log!r}, "a") as file:
        print(event, os.environ["SLURM_JOB_ID"], os.environ["OMP_NUM_THREADS"], a, file=file)
log("began")
time.sleep(13)
print(a + b, a - b, 2 * a + 0.5 * b)
log("ended")
"""
PROBLEM = """
[simulator]
command = ["{python}", "solver.py", "{{ a }}", "{{ b }}"]
[parameters]
a = { distribution = "normal", mean = 0, std = 1 }
b = { distribution = "normal", mean = 0, std = 1 }
[observations]
file = "measured.txt"
noise = 0.1
[run]
max_calls = 60
seed = 0
"""
CONFIGURATION = """
ClusterName=check
SlurmctldHost={host}(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
SlurmUser=root
AuthType=auth/none
CredType=cred/none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
MpiDefault=none
KillWait=3
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
JobCompType=jobcomp/filetxt
JobCompLoc={folder}/jobs.txt
NodeName={host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=8000
PartitionName=compute Nodes=ALL Default=YES State=UP
"""


def output_of(*command: str) -> str:
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()


def wait_until(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + 180
    while not condition():
        if time.monotonic() > deadline:
            sys.exit(f"It never happened that {what}.")
        time.sleep(0.5)


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextmanager
def slurm(folder: Path) -> Iterator[None]:
    if not all(map(shutil.which, ("slurmctld", "slurmd", "sbatch"))):
        subprocess.run(["apt-get", "update"], check=True)
        packages = ["slurmctld", "slurmd", "slurm-client"]
        subprocess.run(
            ["apt-get", "install", "-y", "--no-install-recommends", *packages], check=True
        )
    host, ports = socket.gethostname().partition(".")[0], (free_port(), free_port())
    (folder / "slurm.conf").write_text(CONFIGURATION.format(host=host, ports=ports, folder=folder))
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    with ExitStack() as stack:
        for name, subfolder in (("slurmctld", "state"), ("slurmd", "spool")):
            (folder / subfolder).mkdir()
            log = stack.enter_context((folder / f"{name}.log").open("w"))
            daemon = stack.enter_context(subprocess.Popen([name, "-D"], stdout=log, stderr=log))
            stack.callback(daemon.terminate)
        wait_until(lambda: output_of("sinfo", "-h", "-o", "%t") == "idle", "the node came up")
        yield


def write_problem(folder: Path, more: str = "") -> list[str]:
    """The command that runs it."""
    table = re.findall(r"```toml\n(\[cluster\].*?)```", MANUAL.read_text(), re.DOTALL)[0]
    for key, value in SMALLER.items():
        table = re.sub(rf"(?m)^{key} = .*$", f"{key} = {value}", table)
    (folder / "problem.toml").write_text(f'{PROBLEM}{table}interface = "lo"\n{more}')
    (folder / "solver.py").write_text(SOLVER.format(log=str(folder / "calls.txt")))
    np.savetxt(folder / "measured.txt", MEASURED)
    return [sys.executable, "-m", "gp_inverse", "run", str(folder / "problem.toml")]


def check_refusals(folder: Path) -> None:
    for line, expected in (
        ('directives = ["--gres=none:1"]', "The queue refused the job"),
        ('setup = ["echo no such module >&2; exit 1"]', "no such module"),
    ):
        done = subprocess.run(write_problem(folder, line), capture_output=True, text=True)
        assert done.returncode == 1 and expected in done.stderr, done.stderr
        print(f"{line} is reported.")


def check_study(folder: Path) -> None:
    def events(kind: str) -> list[list[str]]:
        lines = (folder / "calls.txt").read_text().splitlines()
        return [line.split()[1:] for line in lines if line.startswith(kind)]

    (folder / "calls.txt").touch()
    with subprocess.Popen(write_problem(folder)) as study:
        try:
            wait_until(lambda: len(events("began")) >= 3, "three runs began")
            subprocess.run(["scancel", events("began")[-1][0]], check=True)
            assert study.wait(900) == 0
        finally:
            study.terminate()
    wait_until(lambda: not output_of("squeue", "-h"), "the jobs left the queue")
    result = gi.load(folder / "problem-run")
    covariance = np.linalg.inv(MATRIX.T @ MATRIX / NOISE**2 + np.eye(2))
    mean = covariance @ MATRIX.T @ MEASURED / NOISE**2
    exact = np.random.default_rng(0).multivariate_normal(mean, covariance, 20_000)
    error, jobs = gi.cs_divergence(result.samples, exact), (folder / "jobs.txt").read_text()
    began, ended, timeouts = events("began"), events("ended"), jobs.count("JobState=TIMEOUT")
    print(
        f"{result.calls} calls, {result.failures} failed, CS {error:.4f}. {len(began)} runs began "
        f"and {len(ended)} ended, in {len({job for job, *_ in began})} jobs, of which {timeouts} "
        "reached their time limit."
    )
    assert result.converged and not result.failures and error < 0.01
    assert timeouts and len(began) > len(ended)
    assert {threads for _, threads, _ in began} == {SMALLER["cores"]}


def main() -> None:
    with tempfile.TemporaryDirectory(prefix="gp-inverse-slurm-") as name, slurm(Path(name)):
        check_refusals(Path(name))
        check_study(Path(name))


if __name__ == "__main__":
    main()
