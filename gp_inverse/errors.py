"""The exceptions and warnings that gp_inverse raises on purpose."""


class GPInverseError(Exception):
    """Base class of every error that gp_inverse raises on purpose."""


class InputError(GPInverseError, ValueError):
    """An argument or a file cannot be used as given. The message says what to change."""


class SetupError(GPInverseError, RuntimeError):
    """The simulator cannot be run at all, whatever the parameters.

    A simulator may raise it too: the study stops, and the run is not counted as a failure.
    """


class SimulatorError(GPInverseError, RuntimeError):
    """A run failed, or all of the first runs did."""


class LostRunError(SimulatorError):
    """A run was ended from outside, as by a scheduler's signal. It is made again."""


class MismatchError(SimulatorError):
    """A run's outputs are not where they were said to be. Before any success, it stops a study."""


class NumericalError(GPInverseError, RuntimeError):
    """A factorisation or the sampler could not go on."""


class RunDirectoryError(GPInverseError, RuntimeError):
    """A run directory is locked, cannot be written, or belongs to another study."""


class GPInverseWarning(UserWarning):
    """Something that limits how far a result can be trusted."""
