"""A tanh network's loss and gradient, and Adam's descent along it."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from fairprice_r.record import Floats

# Log rates are relative to the mean. Only a diverging fit gets this far, and must not overflow.
_MOST_LOG = 20


@dataclass(frozen=True)
class Examples:
    """Each input sets one unit of the first layer, so many levels cost no more than few."""

    units: np.ndarray
    signals: np.ndarray
    """For each row and input, the value of that unit."""
    rate: np.ndarray
    weight: np.ndarray

    def __len__(self) -> int:
        return len(self.rate)

    def take(self, index: np.ndarray) -> "Examples":
        arrays = self.units, self.signals, self.rate, self.weight
        return Examples(*(array.take(index, axis=0) for array in arrays))

    def matrix(self, width: int) -> sparse.csr_array:
        starts = np.arange(0, self.units.size + 1, self.units.shape[1], dtype=self.units.dtype)
        return sparse.csr_array(
            (self.signals.ravel(), self.units.ravel(), starts), shape=(len(self), width)
        )


@dataclass(frozen=True)
class Architecture:
    """How one flat vector of parameters makes a network."""

    sizes: tuple[int, ...]
    """The units of the input, of each hidden layer and of the output."""
    power: float
    penalty: float
    """The loss is half the mean weighted deviance, plus half this times the squared weights."""

    def layers(self, parameters: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each layer's weights and biases, as views."""
        found, start = [], 0
        for before, own in pairwise(self.sizes):
            block = parameters[start : start + (before + 1) * own].reshape(before + 1, own)
            found.append((block[:-1], block[-1]))
            start += block.size
        return found

    def initial(self, active: int, random: np.random.Generator) -> Floats:
        """The output starts at zero, so the fit starts from the portfolio's mean.

        `active` is the number of input units that a row sets.
        """
        parameters = np.zeros(sum((before + 1) * own for before, own in pairwise(self.sizes)))
        for depth, (weights, _) in enumerate(self.layers(parameters)[:-1]):
            weights[:] = random.normal(
                0, (len(weights) if depth else 4 * active) ** -0.5, weights.shape
            )
        return parameters

    def _forward(self, parameters: np.ndarray, examples: Examples) -> tuple[list, np.ndarray]:
        *hidden, (weights, bias) = self.layers(parameters)
        signals = [examples.matrix(self.sizes[0])]
        for inner, biases in hidden:
            signals.append(np.tanh(signals[-1] @ inner + biases))
        return signals, np.clip(signals[-1] @ weights[:, 0] + bias, -_MOST_LOG, _MOST_LOG)

    def rates(self, parameters: np.ndarray, examples: Examples) -> Floats:
        return np.exp(self._forward(parameters, examples)[1], dtype=float)

    def gradient(self, parameters: np.ndarray, examples: Examples) -> np.ndarray:
        signals, logs = self._forward(parameters, examples)
        mean = np.exp(logs)
        slope = examples.weight * (mean - examples.rate) * mean ** (1 - self.power)
        error = slope[:, None] / len(examples)
        gradient = np.empty_like(parameters)
        layers = zip(signals, self.layers(parameters), self.layers(gradient), strict=True)
        for signal, (weights, _), (of_weights, of_biases) in reversed(list(layers)):
            of_weights[:] = signal.T @ error + self.penalty * weights
            of_biases[:] = np.ones(len(error), error.dtype) @ error
            if signal is not signals[0]:
                error = np.dot(error, weights.T) * (1 - signal * signal)
        return gradient


class Adam:
    """Kingma and Ba's descent, with a running mean of the parameters.

    Claims are so noisy that the parameters never settle. Their mean over the last `memory` steps
    or so does, which makes a schedule for the learning rate needless.
    """

    def __init__(self, parameters: np.ndarray, learning_rate: float, memory: int) -> None:
        self.parameters, self.averaged = parameters.copy(), parameters.copy()
        self._learning_rate, self._memory, self._steps = learning_rate, memory, 0
        self._mean, self._square = np.zeros_like(parameters), np.zeros_like(parameters)

    def step(self, gradient: np.ndarray) -> None:
        self._steps += 1
        self._mean += 0.1 * (gradient - self._mean)
        self._square += 0.001 * (gradient * gradient - self._square)
        size = self._learning_rate * (1 - 0.999**self._steps) ** 0.5 / (1 - 0.9**self._steps)
        self.parameters -= size * self._mean / (np.sqrt(self._square) + 1e-8)
        # The penalty drives idle weights towards zero, and subnormal numbers are very slow.
        self.parameters[np.abs(self.parameters) < 1e-9] = 0
        self.averaged += (self.parameters - self.averaged) / min(self._steps, self._memory)
