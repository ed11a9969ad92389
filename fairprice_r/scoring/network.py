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
    """Where each input's units start, and last how many there are: one a number, one a level."""
    return np.cumsum([0, *(len(one.levels) if one.levels else 1 for one in inputs)])


class Layer(Record):
    weights: FloatArray
    """A row for each unit that feeds the layer, and a column for each of its own."""
    biases: FloatArray


class Scaling(Record):
    """For each input; a category's entries are not read."""

    lowest: FloatArray
    highest: FloatArray
    """A number outside the training range is taken as the nearer end."""
    mean: FloatArray
    spread: FloatArray

    def apply(self, values: Floats) -> Floats:
        return (np.clip(values, self.lowest, self.highest) - self.mean) / self.spread


class Layers(InputScorer):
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
        logs = np.empty(len(values))
        for start in range(0, len(values), _BLOCK):
            logs[start : start + _BLOCK] = self._log_rates(values[start : start + _BLOCK])
        return np.exp(logs)

    def _log_rates(self, values: Floats) -> Floats:
        # Units are added one by one, in a fixed order, so a row's sum is the same in any batch.
        first, scaled = self.layers[0], self.scaling.apply(values)
        sums = np.repeat(first.biases[:, None], len(values), axis=1)
        for i, (one, unit) in enumerate(zip(self.inputs, first_units(self.inputs), strict=False)):
            if one.levels:
                sums += first.weights[unit + values[:, i].astype(np.intp)].T
            else:
                sums += first.weights[unit, :, None] * scaled[:, i]
        for layer in self.layers[1:]:
            signals = np.tanh(sums)
            sums = np.repeat(layer.biases[:, None], len(values), axis=1)
            for weights, signal in zip(layer.weights, signals, strict=True):
                sums += weights[:, None] * signal
        return sums[0]
