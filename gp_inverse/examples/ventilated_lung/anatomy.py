"""The chest, the two lungs, and an airway tree of generations 0 to 5 that fills them.

x runs to the patient's left, y to the back and z to the head. The EIT belt is at z = 0.
"""

from dataclasses import dataclass

import numpy as np

CHEST_HALF_AXES = np.array([0.159, 0.107])
# The belt sits low on the chest, and the left lung leaves room for the heart.
LUNG_CENTRES = np.array([[-0.072, 0.003, 0.04], [0.08, 0.012, 0.035]])
LUNG_HALF_AXES = np.array([[0.06, 0.078, 0.118], [0.054, 0.07, 0.122]])
RESTING_VOLUME = 2.5e-3
GENERATIONS = 6

_LENGTH = np.array([120, 47.6, 19, 7.6, 12.7, 10.7]) * 1e-3
_RADIUS = np.array([9, 6.1, 4.15, 2.8, 2.25, 1.75]) * 1e-3
_WALL_THICKNESS = np.array([4.66, 2.17, 1.69, 0.66, 0.51, 0.31]) * 1e-3
_TURBULENCE = np.array([0.162, 0.239, 0.244, 0.295, 0.175, 0.303])  # van Ertbruggen's gamma
_WALL_MODULUS = np.array([392e3, 392e3, 392e3, 58e3, 58e3, 58e3])  # cartilage, then soft tissue


@dataclass(frozen=True)
class AirwayTree:
    """Airway i branches into 2i + 1 and 2i + 2. The last 32 each feed a terminal unit."""

    length: np.ndarray
    radius: np.ndarray
    wall_thickness: np.ndarray
    wall_modulus: np.ndarray
    turbulence: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    unit_centres: np.ndarray
    unit_volumes: np.ndarray


def in_lungs(points: np.ndarray) -> np.ndarray:
    """(..., 3) -> (...)."""
    offsets = (points[..., None, :] - LUNG_CENTRES) / LUNG_HALF_AXES
    return (np.square(offsets).sum(-1) < 1).any(-1)


def grow_tree() -> AirwayTree:
    """Halve the lungs across their longest extent five times, and aim a branch at each half."""
    ticks = (np.arange(-34, 34) + 0.5) * 0.005
    grid = np.stack(np.meshgrid(ticks, ticks, ticks, indexing="ij"), -1).reshape(-1, 3)
    regions = [grid[in_lungs(grid)]]
    count = 2**GENERATIONS - 1
    generation = np.log2(np.arange(count) + 1).astype(int)
    starts, ends = [np.array([0.0, 0.0, 0.08 + _LENGTH[0]])], [np.array([0.0, 0.0, 0.08])]
    for parent in range(count // 2):
        region = regions[parent]
        # Rounded, so that a tie between two extents falls the same way on every machine.
        order = np.argsort(region[:, region.std(0).round(9).argmax()], kind="stable")
        for half in np.array_split(region[order], 2):
            aim = half.mean(0) - ends[parent]
            regions.append(half)
            starts.append(ends[parent])
            ends.append(ends[parent] + _LENGTH[generation[parent] + 1] * aim / np.linalg.norm(aim))
    units = regions[count // 2 :]
    return AirwayTree(
        length=_LENGTH[generation],
        radius=_RADIUS[generation],
        wall_thickness=_WALL_THICKNESS[generation],
        wall_modulus=_WALL_MODULUS[generation],
        turbulence=_TURBULENCE[generation],
        starts=np.array(starts),
        ends=np.array(ends),
        unit_centres=np.array([unit.mean(0) for unit in units]),
        unit_volumes=RESTING_VOLUME * np.array([len(unit) for unit in units]) / len(regions[0]),
    )
