"""A tanh network's loss and gradient, and Adam's descent along it."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from fairprice_r.record import Floats

# Log rates are relative to the mean. Only a diverging fit gets this far, and must not overflow.
_MOST_LOG = 20
# Adam's beta 1 and beta 2 are 1 minus these, as Kingma and Ba advise.
_MEAN_UPDATE = 0.1
_SQUARE_UPDATE = 0.001


@dataclass(frozen=True)
class Examples:
    """Training rows. Each input sets one input unit, so many levels cost no more than few."""

    units: np.ndarray
    """For each row and input, the unit that it sets."""
    signals: np.ndarray
    """For each row and input, the value of that unit."""
    rate: np.ndarray
    weight: np.ndarray

    def __len__(self) -> int:
        return len(self.rate)

    def take(self, index: np.ndarray) -> "Examples":
        return Examples(
            units=self.units.take(index, axis=0),
            signals=self.signals.take(index, axis=0),
            rate=self.rate.take(index),
            weight=self.weight.take(index),
        )

    def matrix(self, width: int) -> sparse.csr_array:
        """The input layer, with a column for each of its `width` units."""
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
        layers = []
        start = 0
        for fan_in, fan_out in pairwise(self.sizes):
            end = start + (fan_in + 1) * fan_out
            block = parameters[start:end].reshape(fan_in + 1, fan_out)
            layers.append((block[:-1], block[-1]))
            start = end
        return layers

    def initial(self, active_units: int, random: np.random.Generator) -> Floats:
        """Random hidden weights, and an output of zero, so the fit starts at the portfolio's mean.

        `active_units` is the number of input units that a row sets.
        """
        count = sum((fan_in + 1) * fan_out for fan_in, fan_out in pairwise(self.sizes))
        parameters = np.zeros(count)
        hidden_layers = self.layers(parameters)[:-1]
        for depth, (weights, _) in enumerate(hidden_layers):
            precision = 4 * active_units if depth == 0 else len(weights)
            weights[:] = random.normal(0, precision**-0.5, weights.shape)
        return parameters

    def _forward(self, parameters: np.ndarray, examples: Examples) -> tuple[list, np.ndarray]:
        """The activations that feed each layer, and the log rates."""
        *hidden_layers, (output_weights, output_bias) = self.layers(parameters)
        activations = [examples.matrix(self.sizes[0])]
        for weights, biases in hidden_layers:
            activations.append(np.tanh(activations[-1] @ weights + biases))
        log_rates = activations[-1] @ output_weights[:, 0] + output_bias
        return activations, np.clip(log_rates, -_MOST_LOG, _MOST_LOG)

    def rates(self, parameters: np.ndarray, examples: Examples) -> Floats:
        _, log_rates = self._forward(parameters, examples)
        return np.exp(log_rates, dtype=float)

    def gradient(self, parameters: np.ndarray, examples: Examples) -> np.ndarray:
        """The gradient of the loss, by backpropagation.

        Half a row's weighted deviance has the slope w (mu - y) mu^(1 - p) in log mu. That error
        passes back through each layer's weights, and through tanh' = 1 - tanh^2.
        """
        activations, log_rates = self._forward(parameters, examples)
        fitted = np.exp(log_rates)
        slope = examples.weight * (fitted - examples.rate) * fitted ** (1 - self.power)
        error = slope[:, None] / len(examples)
        gradient = np.empty_like(parameters)
        layers = self.layers(parameters)
        layer_gradients = self.layers(gradient)
        for depth in reversed(range(len(layers))):
            activation = activations[depth]
            weights, _ = layers[depth]
            weight_gradient, bias_gradient = layer_gradients[depth]
            weight_gradient[:] = activation.T @ error + self.penalty * weights
            bias_gradient[:] = np.ones(len(error), error.dtype) @ error
            if depth > 0:
                error = np.dot(error, weights.T) * (1 - activation * activation)
        return gradient


class Adam:
    """Kingma and Ba's descent, with a running mean of the parameters.

    Claims are so noisy that the parameters never settle. Their mean over the last `memory` steps
    or so does, which makes a schedule for the learning rate needless.
    """

    def __init__(self, parameters: np.ndarray, learning_rate: float, memory: int) -> None:
        self.parameters = parameters.copy()
        self.averaged = parameters.copy()
        self._learning_rate = learning_rate
        self._memory = memory
        self._steps = 0
        self._mean = np.zeros_like(parameters)
        self._mean_square = np.zeros_like(parameters)

    def step(self, gradient: np.ndarray) -> None:
        """Move against the running mean of the gradient, over the root of its mean square."""
        self._steps += 1
        self._mean += _MEAN_UPDATE * (gradient - self._mean)
        self._mean_square += _SQUARE_UPDATE * (gradient * gradient - self._mean_square)
        # Both running means start at zero, so at first they are too small by these factors.
        mean_bias = 1 - (1 - _MEAN_UPDATE) ** self._steps
        square_bias = 1 - (1 - _SQUARE_UPDATE) ** self._steps
        step_size = self._learning_rate * square_bias**0.5 / mean_bias
        self.parameters -= step_size * self._mean / (np.sqrt(self._mean_square) + 1e-8)
        # The penalty drives idle weights towards zero, and subnormal numbers are very slow.
        self.parameters[np.abs(self.parameters) < 1e-9] = 0
        self.averaged += (self.parameters - self.averaged) / min(self._steps, self._memory)
