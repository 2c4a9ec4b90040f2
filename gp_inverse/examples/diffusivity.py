"""The paper's second example: div(D grad u) = 10 on the unit square, with u = 0 on its edge."""

from collections.abc import Callable

import numpy as np
import skfem
from scipy.spatial.distance import cdist

from gp_inverse.examples.banded import BandedLaplace
from gp_inverse.examples.synthetic import SyntheticProblem
from gp_inverse.problem.random_field import KarhunenLoeveField


class DiffusionSolver:
    """div(D grad u) = source(x, y) on cells x cells bilinear elements.

    Attributes:
        centres: (elements, 2): where D is given.
        nodes: (inner nodes, 2): where u is returned.
    """

    def __init__(self, cells: int, source: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> None:
        ticks = np.linspace(0, 1, cells + 1)
        mesh = skfem.MeshQuad.init_tensor(ticks, ticks)
        basis, inner = skfem.Basis(mesh, skfem.ElementQuad1()), mesh.interior_nodes()
        self.centres, self.nodes = mesh.p[:, mesh.t].mean(1).T, mesh.p[:, inner].T
        self._system = BandedLaplace(basis, inner)
        self._load = -skfem.LinearForm(lambda v, w: source(*w.x) * v).assemble(basis)[inner]

    def __call__(self, diffusivity: np.ndarray) -> np.ndarray:
        return self._system.solve(diffusivity, self._load)


class DiffusionModel:
    """From the 30 coefficients of log D to u at the 361 inner nodes."""

    def __init__(self) -> None:
        self.solver = DiffusionSolver(20, lambda x, y: np.full_like(x, 10.0))
        self.field = KarhunenLoeveField(self.solver.centres, lengthscale=0.2, terms=30)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.solver(np.exp(self.field(x)))


class CoarseDiffusionModel:
    """The same on 10 x 10 elements, each with the mean log D of the four that it covers."""

    def __init__(self, fine: DiffusionModel) -> None:
        self.solver, self.field = (
            DiffusionSolver(10, lambda x, y: np.full_like(x, 10.0)),
            fine.field,
        )
        self._means = (cdist(self.solver.centres, fine.solver.centres) < 0.05) / 4
        offsets = abs(fine.solver.nodes[:, None] - self.solver.nodes)
        self._to_fine_nodes = (1 - 10 * offsets).clip(min=0).prod(-1)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self._to_fine_nodes @ self.solver(np.exp(self._means @ self.field(x)))


def diffusion(seed: int, coarse: bool = False) -> SyntheticProblem:
    model = DiffusionModel()
    cheap = CoarseDiffusionModel(model) if coarse else None
    return SyntheticProblem(model, model.field, 0.01, seed, cheap)
