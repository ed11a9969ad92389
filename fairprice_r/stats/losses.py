"""The losses by which `nuisance` fits a conditional mean, each as a function of the link score."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, logit

from fairprice_r.record import Floats

# Newton's step in a tree's leaf can be huge where the loss is nearly straight.
_LARGEST_STEP = 2.0


class Loss(ABC):
    """Minus a log-likelihood per unit of weight, less whatever does not depend on the score."""

    ridge: float
    """The precision of a normal prior on each coefficient of the additive fit."""

    @abstractmethod
    def evaluate(self, target: Floats, score: Floats) -> tuple[Floats, Floats]:
        """Each row's loss, and its derivative by the score."""

    @abstractmethod
    def link(self, mean: float) -> float:
        """The score of a mean."""

    @abstractmethod
    def curvature(self, mean: float) -> float:
        """The expected second derivative of the loss at this mean."""

    @abstractmethod
    def in_lightgbm(self) -> dict[str, Any]:
        """The same loss, as LightGBM's parameters."""


class Logistic(Loss):
    """For a target of 0 or 1. The score is the log odds."""

    ridge = 1.0

    def evaluate(self, target: Floats, score: Floats) -> tuple[Floats, Floats]:
        return np.logaddexp(0, score) - target * score, expit(score) - target

    def link(self, mean: float) -> float:
        return float(logit(np.clip(mean, 1e-9, 1 - 1e-9)))

    def curvature(self, mean: float) -> float:
        return mean * (1 - mean)

    def in_lightgbm(self) -> dict[str, Any]:
        return {"objective": "binary", "max_delta_step": _LARGEST_STEP}


@dataclass(frozen=True)
class Tweedie(Loss):
    """For a rate whose variance is proportional to mean^power. The score is the log mean."""

    power: float
    ridge = 10.0

    def evaluate(self, target: Floats, score: Floats) -> tuple[Floats, Floats]:
        p = self.power
        observed = target if p == 1 else target * np.exp((1 - p) * score)
        expected = np.ones_like(score) if p == 2 else np.exp((2 - p) * score)
        observed_integral = target * score if p == 1 else observed / (1 - p)
        expected_integral = score if p == 2 else expected / (2 - p)
        return expected_integral - observed_integral, expected - observed

    def link(self, mean: float) -> float:
        return float(np.log(max(mean, 1e-9)))

    def curvature(self, mean: float) -> float:
        return float(mean ** (2 - self.power))

    def in_lightgbm(self) -> dict[str, Any]:
        if self.power == 2:
            return {"objective": "gamma", "max_delta_step": _LARGEST_STEP}
        return {
            "objective": "tweedie",
            "tweedie_variance_power": self.power,
            "max_delta_step": _LARGEST_STEP,
        }


class Squared(Loss):
    """For a target with little or no noise, such as a log price. The score is the mean."""

    ridge = 0.01

    def evaluate(self, target: Floats, score: Floats) -> tuple[Floats, Floats]:
        error = score - target
        return error**2 / 2, error

    def link(self, mean: float) -> float:
        return mean

    def curvature(self, mean: float) -> float:
        return 1.0

    def in_lightgbm(self) -> dict[str, Any]:
        return {"objective": "regression"}
