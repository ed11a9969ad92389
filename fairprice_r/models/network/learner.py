"""A feed-forward network, fitted in numpy."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Annotated

import numpy as np
from pydantic import Field
from threadpoolctl import threadpool_limits

from fairprice_r import progress
from fairprice_r.errors import InputError
from fairprice_r.models import noise
from fairprice_r.models.families import Count
from fairprice_r.models.feature_learner import FeatureLearner, Share, Task
from fairprice_r.models.network.backpropagation import Adam, Architecture, Examples
from fairprice_r.models.training import Fit
from fairprice_r.record import Floats, table
from fairprice_r.scoring.network import Layer, Layers, Scaling, first_units
from fairprice_r.scoring.summary import Summary
from fairprice_r.stats.deviance import unit_deviance

Sizes = Annotated[list[Annotated[int, Field(ge=1, le=1024)]], Field(max_length=10)]


@dataclass(repr=False, eq=False)
class Network(FeatureLearner):
    """A network with tanh hidden layers and an exponential output, fitted by weighted deviance.

    Numbers are standardised and categories one-hot encoded. The rates are then scaled to collect
    the training total.

    Args:
        formula: The claim count (for severity, the amount), then a list of features.
        family: "poisson" (the default; for severity, "gamma"), or "tweedie" with `power`.
        power: The Tweedie power, between 1 and 2; by default 1.5.
        seed: Decides the first weights, the held-out rows and the order of the batches.
        hidden_layer_sizes: The units of each hidden layer; by default [20, 15, 10].
        alpha: The penalty on squared weights, as the precision of a normal prior on each.
        learning_rate: Adam's step size.
        batch_size: Rows per step. By default a 32nd of the rows, from 16 to 1,024.
        max_iter: The most passes over the rows.
        validation_fraction: The share of rows held out to pick the best pass. With 0, all rows
            are fitted for `max_iter` passes.
        n_iter_no_change: Stop after this many passes with no gain on the held-out rows.

    Raises:
        InputError: On fitting, if a parameter is out of range, or the formula is more than a list
            of features, or a number's range is too wide to standardise.

    >>> import fairprice_r as fp
    >>> ages = [[25]] * 200 + [[50]] * 200
    >>> claims = [1] * 60 + [0] * 140 + [1] * 20 + [0] * 180
    >>> model = fp.Network(hidden_layer_sizes=[4], alpha=0, validation_fraction=0).fit(ages, claims)
    >>> model.predict([[25], [50]]).round(1).tolist()
    [0.3, 0.1]
    """

    name = "network"
    if_flat = "Lower alpha, or raise max_iter or learning_rate."
    _: KW_ONLY
    hidden_layer_sizes: Sizes | None = None
    alpha: Annotated[float, Field(ge=0, le=1e9)] = 3.0
    learning_rate: Share = 0.005
    batch_size: Count | None = None
    max_iter: Count = 100
    validation_fraction: Annotated[float, Field(ge=0, le=0.5)] = 0.1
    n_iter_no_change: Count = 15

    def solve(self, task: Task) -> Fit:
        trained = train(self, task)
        layers = [
            Layer(weights=weights, biases=biases)
            for weights, biases in trained.architecture.layers(trained.parameters)
        ]
        scorer = Layers(inputs=task.inputs, scaling=trained.scaling, layers=tuple(layers))
        # Early stopping and the penalty leave the total off by a little.
        factor = task.mean / np.average(scorer.score(task.values), weights=task.weight)
        layers[-1] = layers[-1].replace(biases=layers[-1].biases + np.log(factor))
        losses = trained.losses
        tables = {}
        if losses:
            tables["epochs"] = table({"epoch": range(len(losses)), "validation_deviance": losses})
        summary = Summary(
            engine="numpy",
            formula=task.formula.text,
            statistics={
                "parameters": trained.parameters.size,
                "epochs": trained.epochs,
                "validation_deviance": losses[trained.epochs] if losses else None,
                "rebalanced_by": float(factor / task.mean),
            },
            tables=tables,
        )
        return Fit(scorer.replace(layers=tuple(layers)), summary)


@dataclass(frozen=True)
class Trained:
    """A network of the rate over its mean, before it is rebalanced."""

    architecture: Architecture
    scaling: Scaling
    parameters: Floats
    epochs: int
    """The number of passes after which the parameters were taken."""
    losses: list[float]
    """The mean deviance of the held-out rows at the start and after each pass."""


def train(learner: Network, task: Task) -> Trained:
    """Descend by Adam in mini-batches, and keep the pass that does best on the held-out rows."""
    random = np.random.default_rng(learner.seed)
    scaling = _scaling(task)
    everything = examples(task, scaling)
    held = _held_out(task.rate, learner.validation_fraction, random)
    training = everything.take(np.flatnonzero(~held))
    validation = everything.take(np.flatnonzero(held))
    stops_early = len(validation) > 0

    architecture = _architecture(learner, task, len(training))
    batch_size = learner.batch_size or min(max(len(training) // 32, 16), 1024)
    batch_count = math.ceil(len(training) / batch_size)
    best = architecture.initial(len(task.inputs), random).astype(np.float32)
    best_epoch = 0
    adam = Adam(best, learner.learning_rate, memory=2 * batch_count)
    mean_rate = task.mean
    observed = validation.rate.astype(float) * mean_rate

    def validation_loss(parameters: np.ndarray) -> float:
        fitted = architecture.rates(parameters, validation) * mean_rate
        deviances = unit_deviance(observed, fitted, task.power)
        return float(np.average(deviances, weights=validation.weight))

    # One thread is as fast on products this small, and rounds alike on every run.
    with threadpool_limits(1, "blas"), progress.step("Training", learner.max_iter) as advance:
        losses = [validation_loss(best)] if stops_early else []
        for epoch in range(1, learner.max_iter + 1):
            for batch in np.array_split(random.permutation(len(training)), batch_count):
                adam.step(architecture.gradient(adam.parameters, training.take(batch)))
            advance(1)
            if stops_early:
                losses.append(validation_loss(adam.averaged))
            if not stops_early or losses[epoch] < losses[best_epoch]:
                best = adam.averaged.copy()
                best_epoch = epoch
            elif epoch - best_epoch >= learner.n_iter_no_change:
                break
    return Trained(architecture, scaling, best.astype(float), best_epoch, losses)


def _architecture(learner: Network, task: Task, training_rows: int) -> Architecture:
    input_units = int(first_units(task.inputs)[-1])
    hidden = [20, 15, 10] if learner.hidden_layer_sizes is None else learner.hidden_layer_sizes
    # Over the dispersion, a deviance is a log-likelihood, so alpha means the same in any unit.
    dispersion = noise.dispersion(task) / (task.mean ** (2 - task.power) * task.weight.mean())
    return Architecture(
        sizes=(input_units, *hidden, 1),
        power=task.power,
        penalty=float(learner.alpha * dispersion / training_rows),
    )


def examples(task: Task, scaling: Scaling, dtype: type = np.float32) -> Examples:
    """The task with its rates and weights at a mean of 1. Single precision is twice as fast."""
    is_category = np.array([one.levels is not None for one in task.inputs])
    units = first_units(task.inputs)[:-1] + np.where(is_category, task.values, 0)
    return Examples(
        units=units.astype(np.int32, order="C"),
        signals=np.where(is_category, 1, scaling.apply(task.values)).astype(dtype, order="C"),
        rate=(task.rate / task.mean).astype(dtype),
        weight=(task.weight / task.weight.mean()).astype(dtype),
    )


def _scaling(task: Task) -> Scaling:
    lowest = task.values.min(axis=0)
    highest = task.values.max(axis=0)
    with np.errstate(over="ignore", invalid="ignore"):
        mean = task.values.mean(axis=0)
        spread = task.values.std(axis=0)
    for one, low, high, width in zip(task.inputs, lowest, highest, spread, strict=True):
        if not np.isfinite(width):
            raise InputError(
                f"A network standardises its numbers, but {one.variable} runs from {low:g} to "
                f"{high:g}, which is too wide for that. Cap it, or take its logarithm."
            )
    # Rounding can give a constant column a spread just above 0.
    varies = (lowest < highest) & (spread > 0)
    spread = np.where(varies, spread, 1)
    return Scaling(lowest=lowest, highest=highest, mean=mean, spread=spread)


def _held_out(rate: Floats, share: float, random: np.random.Generator) -> np.ndarray:
    """Rows spread evenly over the rates, so that both parts get their share of the claims."""
    shuffled = random.permutation(len(rate))
    order = shuffled[np.argsort(rate[shuffled], kind="stable")]
    # Along that order, a row is held out whenever the running quota reaches a whole number.
    quota = np.floor(np.arange(len(rate) + 1) * share + 0.25)
    held = np.empty(len(rate), dtype=bool)
    held[order] = np.diff(quota) > 0
    return held
