"""Voltages on a belt of 32 point electrodes, by trilinear finite elements on the thorax."""

import numpy as np
import skfem

from gp_inverse.errors import SimulatorError
from gp_inverse.examples.banded import BandedLaplace
from gp_inverse.examples.ventilated_lung.anatomy import CHEST_HALF_AXES, in_lungs

ELECTRODES = 32
CURRENT = 5e-3
_ALVEOLAR_CONDUCTIVITY, _TORTUOSITY, _TISSUE_CONDUCTIVITY = 0.7284, 1.71, 0.48
_CELLS_ACROSS = 16  # The edge of the section then has 64 nodes: every second is an electrode.
_HEIGHTS = np.array([-120, -80, -45, -18, 0, 18, 42, 72, 105, 140, 180]) * 1e-3
# The layers at the belt stay: point electrodes are singular, and their voltages depend on them.
_COARSE_LEVELS = [0, 2, 3, 4, 5, 6, 8, 10]


def lung_conductivity(stretch: np.ndarray) -> np.ndarray:
    """One over the paper's effective resistivity, at the volume ratio `stretch`."""
    if not (stretch > 0.8).all():
        raise SimulatorError("A terminal unit has collapsed below 0.8 of its resting volume.")
    return _ALVEOLAR_CONDUCTIVITY / (_TORTUOSITY * (5 * stretch - 4))


class Thorax:
    """An elliptic cylinder. Lung tissue takes the conductivity of its nearest terminal unit.

    The `coarse` mesh has seven layers of elements for ten.
    """

    def __init__(self, unit_centres: np.ndarray, *, coarse: bool = False) -> None:
        ticks = np.linspace(-1, 1, _CELLS_ACROSS + 1)
        box = skfem.MeshHex.init_tensor(
            ticks, ticks, _HEIGHTS[_COARSE_LEVELS] if coarse else _HEIGHTS
        )
        u, v, z = box.p
        section = np.array([u * np.sqrt(1 - v**2 / 2), v * np.sqrt(1 - u**2 / 2)])
        mesh = skfem.MeshHex(np.vstack([section * CHEST_HALF_AXES[:, None], z]), box.t)
        basis = skfem.Basis(mesh, skfem.ElementHex1(), intorder=3)

        belt = np.flatnonzero((z == 0) & (np.maximum(abs(u), abs(v)) == 1))
        electrodes = belt[np.argsort(np.arctan2(v[belt], u[belt]))][::2]
        self.electrode_positions = mesh.p[:, electrodes].T
        free = np.lexsort((z, v, u))[1:]  # One corner is the ground.
        self._system = BandedLaplace(basis, free)
        at_electrode = (free[:, None] == electrodes).astype(float)
        self._pairs = at_electrode - np.roll(at_electrode, -1, axis=1)

        # Each element's share in each unit, and in other tissue, from its quadrature points.
        points = np.moveaxis(basis.global_coordinates(), 0, -1)
        nearest = np.linalg.norm(points[..., None, :] - unit_centres, axis=-1).argmin(-1)
        owner = np.where(in_lungs(points), nearest, len(unit_centres))
        volumes = np.einsum("eq,equ->eu", basis.dx, np.eye(len(unit_centres) + 1)[owner])
        self._shares = volumes / volumes.sum(-1, keepdims=True)

    def transfer(self, unit_conductivity: np.ndarray) -> np.ndarray:
        """(32, 32): the voltage over electrode pair j while the current drives pair i."""
        conductivity = self._shares @ np.append(unit_conductivity, _TISSUE_CONDUCTIVITY)
        return self._system.solve(conductivity, CURRENT * self._pairs).T @ self._pairs

    def voltages(self, stretch: np.ndarray) -> np.ndarray:
        """(32, 29): for each adjacent drive, the pairs that share no electrode with it."""
        drive = np.arange(ELECTRODES)[:, None]
        measured = (drive + np.arange(2, ELECTRODES - 1)) % ELECTRODES
        return self.transfer(lung_conductivity(stretch))[drive, measured]
