"""From the coefficients of the stiffness field to the flows and voltages that are measured."""

import numpy as np
from scipy.interpolate import make_interp_spline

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
    """The ventilator's flow in l/s at 539 times of one breath, then 8 x 928 voltages in V.

    The `coarse` one has a coarse thorax, and a seventh of the time steps.
    """

    def __init__(self, *, coarse: bool = False) -> None:
        self.tree, self._stride = grow_tree(), 7 if coarse else 1
        self.lung, self.thorax = Lung(self.tree), Thorax(self.tree.unit_centres, coarse=coarse)
        self.field = KarhunenLoeveField(
            self.tree.unit_centres, lengthscale=0.1, terms=11, weights=self.tree.unit_volumes
        )

    def __call__(self, x: np.ndarray) -> np.ndarray:
        breath = self.lung.breathe(stiffness(self.field(x)), BREATH, FLOW_TIMES // self._stride)
        flow, stretch = (self._at_every_step(values) for values in (breath.flow, breath.stretch))
        frames = [self.thorax.voltages(stretch[step]).ravel() for step in EIT_STEPS]
        return np.concatenate([1e3 * flow[1:], *frames])

    def _at_every_step(self, values: np.ndarray) -> np.ndarray:
        steps = np.arange(FLOW_TIMES + 1)
        return (
            make_interp_spline(steps[:: self._stride], values, k=1)(steps)
            if self._stride > 1
            else values
        )


def lung(seed: int, coarse: bool = False) -> SyntheticProblem:
    model = LungModel()
    std = np.repeat([_FLOW_NOISE, _VOLTAGE_NOISE], [FLOW_TIMES, len(EIT_STEPS) * VOLTAGES])
    return SyntheticProblem(
        model, model.field, std, seed, LungModel(coarse=True) if coarse else None
    )
