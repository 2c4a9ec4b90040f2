"""Air flow through the tree into viscoelastic terminal units, stepped implicitly.

Pressures are relative to that around the airways and units, which is constant. The unknowns are
each pipe's inflow and outflow; pipe 0 is the endotracheal tube, and pipe i + 1 is airway i.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gp_inverse.errors import SimulatorError
from gp_inverse.examples.ventilated_lung.anatomy import AirwayTree

CM_H2O = 98.0665
PEEP, PEAK = 5 * CM_H2O, 15 * CM_H2O
BREATH = 3.0
OGDEN_EXPONENT = -3.1

_AIR_VISCOSITY, _AIR_DENSITY = 1.79e-5, 1.176
_WALL_POISSON, _WALL_PERIOD, _WALL_PHASE = 0.49, 2.0, 0.13
_MAXWELL_MODULUS, _MAXWELL_VISCOSITY, _UNIT_VISCOSITY = 5249.0, 3222.0, 1000.0
_TUBE_LENGTH, _TUBE_RADIUS, _TUBE_TURBULENCE = 0.3, 4e-3, 0.327
_FLOW_TOLERANCE = 1e-7  # in m^3/s, a ten-thousandth of the peak flow


def ventilator_pressure(time: float) -> float:
    """Pressure control: 1 s in and 2 s out, with ramps of 0.3 s."""
    return float(np.interp(time % BREATH, [0, 0.3, 1.0, 1.3], [PEEP, PEAK, PEAK, PEEP]))


def ogden_pressure(stretch: np.ndarray, stiffness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The elastic pressure at the volume ratio `stretch`, and its derivative."""
    power = stretch**-OGDEN_EXPONENT
    scale = stiffness / (OGDEN_EXPONENT * stretch)
    return scale * (1 - power), scale / stretch * ((1 + OGDEN_EXPONENT) * power - 1)


def static_stretch(pressure: float, stiffness: np.ndarray) -> np.ndarray:
    stretch = 1 + pressure / stiffness
    for _ in range(60):
        value, slope = ogden_pressure(stretch, stiffness)
        stretch = stretch - (value - pressure) / slope
    return stretch


class Breathing(NamedTuple):
    """At the start and after each step: (steps + 1,), and (steps + 1, units) for `stretch`."""

    flow: np.ndarray
    stretch: np.ndarray
    airway_volume: np.ndarray


class _State(NamedTuple):
    """What has a time derivative. Two of these make the history of a BDF2 step."""

    mean_pressure: np.ndarray
    through_flow: np.ndarray
    wall_flow: np.ndarray
    stretch: np.ndarray
    maxwell_pressure: np.ndarray


class Lung:
    def __init__(self, tree: AirwayTree) -> None:
        self.unit_volumes = tree.unit_volumes
        length, radius = np.append(_TUBE_LENGTH, tree.length), np.append(_TUBE_RADIUS, tree.radius)
        area = np.pi * radius**2
        self._poiseuille = 8 * np.pi * _AIR_VISCOSITY * length / area**2
        # The resistance grows by gamma sqrt(Re D / L), where that is above one.
        reynolds_per_flow = _AIR_DENSITY * 2 * radius / (_AIR_VISCOSITY * area)
        turbulence = np.append(_TUBE_TURBULENCE, tree.turbulence)
        self._growth = turbulence**2 * reynolds_per_flow * 2 * radius / length
        self._inertance = _AIR_DENSITY * length / area
        wall = tree.wall_modulus * tree.wall_thickness * np.sqrt(np.pi) / (1 - _WALL_POISSON**2)
        self._compliance = np.append(0.0, 2 * area[1:] ** 1.5 * length[1:] / wall)  # a rigid tube
        self._wall_time = _WALL_PERIOD * np.tan(_WALL_PHASE) / (2 * np.pi)  # C times R_visc
        pipes, units = len(length), len(tree.unit_volumes)
        # Node 0 is the ventilator, and node i + 1 is the outlet of pipe i.
        self._inlet = np.append([0, 1], np.arange(pipes - 2) // 2 + 2)
        self._outlet, self._unit_nodes = (
            np.arange(1, pipes + 1),
            np.arange(pipes + 1 - units, pipes + 1),
        )

    def breathe(
        self,
        stiffness: np.ndarray,
        duration: float,
        steps: int,
        pressure: Callable[[float], float] = ventilator_pressure,
    ) -> Breathing:
        """From rest at `pressure(0)`, by the second-order backward difference formula."""
        step, still = duration / steps, np.zeros(len(self._inlet))
        stretch = static_stretch(pressure(0.0), stiffness)
        last = before = _State(still + pressure(0.0), still, still, stretch, 0 * stretch)
        states = [last]
        for index in range(1, steps + 1):
            # Each derivative is (new - history) / span.
            history = _State(*((4 * new - old) / 3 for new, old in zip(last, before)))
            guess = _State(*(2 * new - old for new, old in zip(last, before)))
            before, last = (
                last,
                self._step(guess, history, 2 * step / 3, stiffness, pressure(index * step)),
            )
            states.append(last)
        stored = [
            s.mean_pressure @ self._compliance - self._wall_time * s.wall_flow.sum() for s in states
        ]
        flow = [state.through_flow[0] for state in states]
        return Breathing(
            np.array(flow), np.array([state.stretch for state in states]), np.array(stored)
        )

    def _step(
        self, state: _State, history: _State, span: float, stiffness: np.ndarray, drive: float
    ) -> _State:
        """Newton's method: only the resistance and the Ogden law are not linear."""
        for _ in range(30):
            previous, state = state, self._linearised_step(state, history, span, stiffness, drive)
            # The error left is of the order of the square of this change.
            if np.abs(state.through_flow - previous.through_flow).max() < _FLOW_TOLERANCE:
                return state
        raise SimulatorError("The lung's time step did not converge.")

    def _linearised_step(
        self, state: _State, history: _State, span: float, stiffness: np.ndarray, drive: float
    ) -> _State:
        # Momentum: through_flow = conductance (P_in - P_out) + push.
        growth = np.sqrt(self._growth * np.abs(state.through_flow))
        resistance = self._poiseuille * np.maximum(growth, 1)
        steepening = np.where(growth > 1, resistance / 2, 0)
        conductance = 1 / (resistance + steepening + self._inertance / span)
        push = conductance * (
            self._inertance / span * history.through_flow + steepening * state.through_flow
        )
        # Mass: wall_flow = Q_in - Q_out = give (P_in + P_out) / 2 + creep.
        give = self._compliance / (span + self._wall_time)
        creep = (
            self._wall_time / (span + self._wall_time) * history.wall_flow
            - give * history.mean_pressure
        )
        # Units: pressure = rest + impedance * strain rate.
        elastic, slope = ogden_pressure(state.stretch, stiffness)
        relaxation = 1 / (1 + span * _MAXWELL_MODULUS / _MAXWELL_VISCOSITY)
        rest = (
            elastic
            + slope * (history.stretch - state.stretch)
            + relaxation * history.maxwell_pressure
        )
        impedance = span * (slope + relaxation * _MAXWELL_MODULUS) + _UNIT_VISCOSITY

        # The flows that leave each node sum to zero.
        inlet, outlet, units, nodes = self._inlet, self._outlet, self._unit_nodes, len(give) + 1
        matrix, own = np.zeros((nodes, nodes)), give / 4 + conductance
        matrix[inlet, outlet] = matrix[outlet, inlet] = give / 4 - conductance
        diagonal, source = (
            np.bincount(inlet, own, nodes),
            np.bincount(inlet, -push - creep / 2, nodes),
        )
        diagonal[1:] += own
        source[1:] += push - creep / 2
        diagonal[units] += self.unit_volumes / impedance
        source[units] += self.unit_volumes / impedance * rest
        np.fill_diagonal(matrix, diagonal)
        pressure = np.append(
            drive, np.linalg.solve(matrix[1:, 1:], source[1:] - matrix[1:, 0] * drive)
        )

        mean, rate = (pressure[inlet] + pressure[outlet]) / 2, (pressure[units] - rest) / impedance
        return _State(
            mean,
            conductance * (pressure[inlet] - pressure[outlet]) + push,
            give * mean + creep,
            history.stretch + span * rate,
            relaxation * (history.maxwell_pressure + span * _MAXWELL_MODULUS * rate),
        )
