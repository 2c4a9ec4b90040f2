"""The timer and the test data that the speed and scaling benchmarks share."""

import json
import os
import subprocess
import time
import venv
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import torch

import gp_inverse as gi
from gp_inverse.gp.hyperparameters import Hyperparameters

Row = tuple[str, str, float, float, str]
# They need different versions of NumPy, so each has an environment.
PEERS = {"pyvbmc": "1.5.0", "particles": "0.4"}


@dataclass(frozen=True)
class Bench:
    device: torch.device
    quick: bool
    peers: Path

    def size(self, full: int) -> int:
        return max(4, full // 25) if self.quick else full

    def seconds(self, *functions: Callable[[], Any], repeats: int = 9) -> list[float]:
        """The median time of each. They take turns, so a change in the machine's load hits all."""
        times: list[list[float]] = [[] for _ in functions]
        for _ in range(1 + (1 if self.quick else repeats)):
            for function, found in zip(functions, times):
                started = time.perf_counter()
                function()
                if self.device.type == "cuda":
                    torch.cuda.synchronize()
                found.append(time.perf_counter() - started)
        return [median(found[1:]) for found in times]

    def normal(self, *shape: int, seed: int = 0) -> torch.Tensor:
        return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape)).to(self.device)

    def data(self, runs: int, dim: int) -> tuple[torch.Tensor, torch.Tensor]:
        x = self.normal(runs, dim)
        outputs = (x @ self.normal(dim, dim, seed=1) / dim**0.5).tanh()
        return x, -50 * (outputs - 0.3).square().sum(-1) - dim

    def model(self, runs: int, dim: int, draws: int = 0) -> gi.ConstrainedGP:
        """At its mode. Draws are scattered about that, since only their number affects the time."""
        model = gi.ConstrainedGP(*self.data(runs, dim), upper_bound=-dim)
        gi.fit_map(model, max_evaluations=15)
        if draws:
            mode = Hyperparameters(model).vector()
            model.hyperparameter_draws = mode + 0.15 * self.normal(draws, len(mode))
        return model

    def ask_peer(self, **task: Any) -> dict:
        threads = dict.fromkeys(
            ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"],
            str(torch.get_num_threads()),
        )
        command = [self._python_with(task["peer"]), Path(__file__).with_name("peers.py")]
        done = subprocess.run(
            command,
            input=json.dumps(task),
            stdout=subprocess.PIPE,
            text=True,
            check=True,
            env=os.environ | threads,
        )
        return json.loads(done.stdout.splitlines()[-1])

    def _python_with(self, peer: str) -> Path:
        python = self.peers / peer / "bin" / "python"
        if not python.exists():
            venv.create(self.peers / peer, with_pip=True)
        install = [python, "-m", "pip", "install", "--quiet", f"{peer}=={PEERS[peer]}"]
        subprocess.run(install, check=True)
        return python
