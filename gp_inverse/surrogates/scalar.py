"""The paper's three methods: a GP over one number per run, the log likelihood."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import partial

import torch
from torch import Tensor

from gp_inverse.errors import InputError
from gp_inverse.gp.constrained import ConstrainedGP
from gp_inverse.gp.fitting import fit_map
from gp_inverse.gp.hyperparameters import Hyperparameters
from gp_inverse.gp.nuts import fit_nuts
from gp_inverse.gp.predictor import Predictor
from gp_inverse.limits import check_count, check_fraction
from gp_inverse.numerics.normal_tails import truncated_quantile
from gp_inverse.numerics.randomness import seeded_global_generator
from gp_inverse.surrogates.interface import Approximation, Memory, Surrogate, TrainingData

_CHEAP_DRAWS = 4
# The reported posterior is the quantile's, so the gap is a bias, and it widens every marginal.
_DOUBT_WEIGHT = 4


class ScalarApproximation(Approximation):
    """`model` is the fitted `ConstrainedGP`. Its inputs are `features(x)`."""

    def __init__(
        self,
        model: ConstrainedGP,
        features: Callable[[Tensor], Tensor],
        estimate: Callable[[Predictor, Tensor], Tensor],
        diagnostics: Mapping[str, float],
    ) -> None:
        self.model, self.features, self._estimate = model, features, estimate
        self._predictor = Predictor(model)
        self.diagnostics = diagnostics
        self.memory = {"mode": Hyperparameters(model).vector(), "step_size": model.nuts_step_size}
        self._cheap = self._predictor
        if len(model.hyperparameter_draws) > 2 * _CHEAP_DRAWS:
            self._cheap = Predictor(model, _CHEAP_DRAWS)
            self.cheap_log_likelihood = partial(self._with, self._cheap)

    def log_likelihood(self, points: Tensor) -> Tensor:
        return self._with(self._predictor, points)

    def doubt(self, points: Tensor) -> Tensor:
        """A multiple of the gap from the median to the 0.9 quantile."""
        inputs = self.features(points)
        gap = self._cheap.log_quantile(inputs, 0.9) - self._cheap.log_quantile(inputs, 0.5)
        return _DOUBT_WEIGHT * gap

    def exploration(self, points: Tensor) -> Tensor:  # type: ignore[override]
        """Far more generous than any quantile in use: the GP's spread counts sixfold."""
        mean, variance = self._cheap.moments(self.features(points))
        bound = self.model.likelihood.upper_bound.clamp(max=self.model.train_targets.max() + 2)
        return truncated_quantile(mean, 6 * variance.sqrt(), bound, 0.9).amax(0)

    def _with(self, predictor: Predictor, points: Tensor) -> Tensor:
        return self._estimate(predictor, self.features(points))


class _ScalarSurrogate(Surrogate):
    def __init__(self, model: type[ConstrainedGP]) -> None:
        if isinstance(model, torch.nn.Module) or not callable(model):
            raise InputError("model must be a ConstrainedGP subclass itself, not an instance.")
        self.model = model

    def fit(self, data: TrainingData, memory: Memory, seed: int) -> ScalarApproximation:
        bound = data.upper_bound if math.isfinite(data.upper_bound) else None
        # A user's kernel may draw its starting weights from the global generator.
        with seeded_global_generator(seed, data.x.device):
            model = self.model(data.features(data.x), data.log_likelihood, upper_bound=bound)
        hyperparameters = Hyperparameters(model)
        fresh, other_starts = hyperparameters.vector(), []
        if "mode" in memory and memory["mode"].shape == fresh.shape:
            hyperparameters.assign(memory["mode"])
            model.nuts_step_size = memory["step_size"]
            # A warm start can sit in a poor optimum for good, so try afresh while that is cheap.
            other_starts = [fresh] if len(data.x) <= 200 else []
        diagnostics = fit_map(model, other_starts=other_starts)
        diagnostics |= self._after_map(model, seed)
        return ScalarApproximation(model, data.features, self._estimate, diagnostics)

    def _after_map(self, model: ConstrainedGP, seed: int) -> dict[str, float]:
        return {}

    @abstractmethod
    def _estimate(self, predictor: Predictor, inputs: Tensor) -> Tensor: ...


class GPMAP1(_ScalarSurrogate):
    """GPMAP-I: the GP's mean, with no bound and no uncertainty. The paper's weakest method."""

    name = "GPMAP-I"

    def __init__(self, *, model: type[ConstrainedGP] = ConstrainedGP) -> None:
        super().__init__(model)

    def _estimate(self, predictor: Predictor, inputs: Tensor) -> Tensor:
        return predictor.moments(inputs)[0, 0]


class CGPMAP2(_ScalarSurrogate):
    """CGPMAP-II: a quantile of the truncated prediction, at the most probable hyperparameters."""

    name = "CGPMAP-II"

    def __init__(
        self, *, model: type[ConstrainedGP] = ConstrainedGP, quantile: float = 0.9
    ) -> None:
        super().__init__(model)
        self.quantile = check_fraction("quantile", quantile)

    def _estimate(self, predictor: Predictor, inputs: Tensor) -> Tensor:
        return predictor.log_quantile(inputs, self.quantile)


class CFBGP(CGPMAP2):
    """CFBGP: a quantile of the mixture over `num_samples` NUTS draws of the hyperparameters."""

    name = "CFBGP"

    def __init__(
        self,
        *,
        model: type[ConstrainedGP] = ConstrainedGP,
        quantile: float = 0.9,
        num_samples: int = 100,
    ) -> None:
        super().__init__(model=model, quantile=quantile)
        self.num_samples = check_count("num_samples", num_samples, minimum=2)

    def _after_map(self, model: ConstrainedGP, seed: int) -> dict[str, float]:
        return fit_nuts(model, self.num_samples, seed=seed)
