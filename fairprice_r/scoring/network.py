"""The scorer of a feed-forward network: tanh hidden layers and an exponential output."""

from collections.abc import Sequence
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from fairprice_r.record import FloatArray, Floats, Record
from fairprice_r.scoring.inputs import Input, InputScorer

# Few enough rows for a layer's values to stay in the processor's cache.
_BLOCK = 2048


def first_units(inputs: Sequence[Input]) -> np.ndarray:
    """Where each input's units start in the input layer, and lastly that layer's size.

    A number has one unit, and a category has one for each level.
    """
    unit_counts = [max(one.level_count, 1) for one in inputs]
    return np.cumsum([0, *unit_counts])


class Layer(Record):
    weights: FloatArray
    """A row for each unit that feeds the layer, and a column for each of its own."""
    biases: FloatArray


class Scaling(Record):
    """How numbers are standardised. Each input has an entry; a category's is not read."""

    lowest: FloatArray
    highest: FloatArray
    """A number outside the training range is taken as the nearer end."""
    mean: FloatArray
    spread: FloatArray

    def apply(self, values: Floats) -> Floats:
        return (np.clip(values, self.lowest, self.highest) - self.mean) / self.spread


class Layers(InputScorer):
    """A feed-forward network on standardised numbers and one-hot categories."""

    kind: Literal["network"] = "network"
    scaling: Scaling
    layers: tuple[Layer, ...] = Field(min_length=1)
    """The last has one unit, the log rate."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if any(array.shape != (len(self.inputs),) for _, array in self.scaling):
            raise ValueError("the scaling does not fit the inputs")
        if (self.scaling.spread <= 0).any():
            raise ValueError("an input's spread is not above 0")
        width = first_units(self.inputs)[-1]
        for layer in self.layers:
            if layer.biases.ndim != 1 or layer.weights.shape != (width, layer.biases.size):
                raise ValueError("a layer does not fit the one before it")
            width = layer.biases.size
        if width != 1:
            raise ValueError("the last layer must have one unit")
        return self

    def score(self, values: Floats) -> Floats:
        log_rates = np.empty(len(values))
        for start in range(0, len(values), _BLOCK):
            block = slice(start, start + _BLOCK)
            log_rates[block] = self._log_rates(values[block])
        return np.exp(log_rates)

    def _log_rates(self, values: Floats) -> Floats:
        # Units are added one by one, in a fixed order, so a row's sum is the same in any batch.
        first = self.layers[0]
        scaled = self.scaling.apply(values)
        units = first_units(self.inputs)
        sums = np.repeat(first.biases[:, None], len(values), axis=1)
        for i, one in enumerate(self.inputs):
            if one.levels:
                sums += first.weights[units[i] + values[:, i].astype(np.intp)].T
            else:
                sums += first.weights[units[i], :, None] * scaled[:, i]
        for layer in self.layers[1:]:
            activations = np.tanh(sums)
            sums = np.repeat(layer.biases[:, None], len(values), axis=1)
            for weights, activation in zip(layer.weights, activations, strict=True):
                sums += weights[:, None] * activation
        return sums[0]
