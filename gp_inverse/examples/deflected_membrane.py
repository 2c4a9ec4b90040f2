"""The benchmark of Aristoff and Bangerth (SIAM Review 65, 2023): a membrane's 8 x 8 stiffnesses."""

from importlib import resources
from typing import Any

import numpy as np
import skfem
import torch
from torch import Tensor

from gp_inverse.examples.banded import BandedLaplace
from gp_inverse.noise.gaussian import GaussianNoise
from gp_inverse.problem.inverse_problem import InverseProblem

BLOCKS, SENSORS, FORCE, NOISE = 8, 13, 10.0, 0.05


class Membrane(torch.nn.Module):
    """(batch, 64) log stiffnesses -> (batch, 169) deflections, on cells x cells elements.

    Its gradient costs one more substitution. A solve that fails gives NaN.
    """

    def __init__(self, cells: int) -> None:
        super().__init__()
        ticks, places = np.linspace(0, 1, cells + 1), np.arange(1, SENSORS + 1) / (SENSORS + 1)
        mesh = skfem.MeshQuad.init_tensor(ticks, ticks)
        basis, inner = skfem.Basis(mesh, skfem.ElementQuad1()), mesh.interior_nodes()
        self.system = BandedLaplace(basis, inner)
        self.load = skfem.LinearForm(lambda v, _: FORCE * v).assemble(basis)[inner]
        grid = np.stack(np.meshgrid(places, places, indexing="ij")).reshape(2, -1)
        self.sensors = basis.probes(grid).tocsr()[:, inner]
        across, up = (BLOCKS * mesh.p[:, mesh.t].mean(1)).astype(int)
        self._block_of = across + BLOCKS * up

    def forward(self, x: Tensor) -> Tensor:
        return _Deflections.apply(x.exp()[:, self._block_of], self)

    def factor(self, stiffness: np.ndarray) -> np.ndarray | None:
        try:
            return self.system.factor(stiffness)
        except np.linalg.LinAlgError:
            return None

    def solve(self, factor: np.ndarray | None, load: np.ndarray) -> np.ndarray:
        return load * np.nan if factor is None else self.system.solve_with(factor, load)


class _Deflections(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, stiffness: Tensor, model: Membrane) -> Tensor:
        factors: Any = map(model.factor, stiffness.detach().cpu().numpy())
        if stiffness.requires_grad:  # Only then are they worth their memory.
            factors = list(factors)
        u = np.array([model.solve(factor, model.load) for factor in factors])
        ctx.solved = model, factors, u
        return stiffness.new_tensor(u @ model.sensors.T)

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> Any:
        model, factors, u = ctx.solved
        loads = weights.cpu().numpy() @ model.sensors
        adjoint = np.array([model.solve(factor, load) for factor, load in zip(factors, loads)])
        with np.errstate(all="ignore"):
            return weights.new_tensor(model.system.slopes(u, adjoint)), None


def membrane(coarse: bool) -> InverseProblem:
    text = resources.files("gp_inverse.examples").joinpath("membrane.txt").read_text()
    # The authors' density of the stiffnesses, exp(-log(a)^2 / 8), is this one of their logs.
    prior = torch.distributions.Normal(torch.full((BLOCKS**2,), 4.0, device="cpu"), 2.0)
    return InverseProblem(
        Membrane(32),
        prior,
        np.loadtxt(text.splitlines()),
        GaussianNoise(NOISE),
        cheap_simulator=Membrane(16) if coarse else None,
    )
