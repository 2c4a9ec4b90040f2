"""From the coefficients of the stiffness field to the flows and voltages that are measured."""

import numpy as np

from gp_inverse.examples.synthetic import SyntheticProblem
from gp_inverse.examples.ventilated_lung.anatomy import grow_tree
from gp_inverse.examples.ventilated_lung.eit import Thorax
from gp_inverse.examples.ventilated_lung.mechanics import BREATH, Lung
from gp_inverse.problem.random_field import KarhunenLoeveField

FLOW_TIMES, VOLTAGES = 539, 928
EIT_STEPS = np.array([45, 90, 135, 180, 234, 300, 390, 500])
_FLOW_NOISE, _VOLTAGE_NOISE = 1e-2, 1e-4  # l/s and V


def stiffness(field: np.ndarray) -> np.ndarray:
    """In Pa."""
    return 500 + 2000 * np.exp(field)


class LungModel:
    """The ventilator's flow in l/s at 539 times of one breath, then 8 x 928 voltages in V."""

    def __init__(self) -> None:
        self.tree = grow_tree()
        self.lung, self.thorax = Lung(self.tree), Thorax(self.tree.unit_centres)
        self.field = KarhunenLoeveField(
            self.tree.unit_centres, lengthscale=0.1, terms=11, weights=self.tree.unit_volumes
        )

    def __call__(self, x: np.ndarray) -> np.ndarray:
        breath = self.lung.breathe(stiffness(self.field(x)), BREATH, FLOW_TIMES)
        frames = [self.thorax.voltages(breath.stretch[step]).ravel() for step in EIT_STEPS]
        return np.concatenate([1e3 * breath.flow[1:], *frames])


def lung(seed: int) -> SyntheticProblem:
    model = LungModel()
    std = np.repeat([_FLOW_NOISE, _VOLTAGE_NOISE], [FLOW_TIMES, len(EIT_STEPS) * VOLTAGES])
    return SyntheticProblem(model, model.field, std, seed)
