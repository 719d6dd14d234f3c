"""Multilayer perceptrons, trained by Adam until the loss on held-out rows stops falling."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxcause.core.blocks import map_blocks
from jaxcause.core.checks import SettingError, check_integer, check_number
from jaxcause.core.device import block_size, jit, unbatched_on_cpu
from jaxcause.core.learners.basis import Scaling, fit_scaling
from jaxcause.core.learners.rows import (
    Column,
    Features,
    Scalar,
    base_log_odds,
    log_loss,
    prepare,
    ratio_or_zero,
)

Layers = tuple[tuple[Float[Array, "input unit"], Float[Array, " unit"]], ...]
RowLoss = Callable[[Column, Column], Column]

MAX_LAYERS = 10
MAX_UNITS = 2_048
CPU_PREDICTED_ROWS = 4_096
GOLDEN_SECTION = (math.sqrt(5) - 1) / 2  # its multiples spread evenly, modulo 1
LEAST_GAIN = 1e-4  # a smaller fall of the held-out loss does not renew the patience


class NetworkModel(NamedTuple):
    """Predicts offset + scale * (the layers' output for the standardised columns)."""

    scaling: Scaling
    layers: Layers
    offset: Scalar
    scale: Scalar
    epochs: Int[Array, ""]
    is_converged: Bool[Array, ""]


@dataclass(frozen=True)
class Network:
    """Layers of `hidden` rectified units, computed in float32.

    The share `validation` of the rows is held out. Training ends when their loss has not fallen
    for `patience` epochs, and the best epoch is kept.
    """

    hidden: tuple[int, ...] = (100, 100, 100)
    learning_rate: float = 1e-3
    batch_size: int = 200
    max_epochs: int = 500
    patience: int = 10
    validation: float = 0.1

    def __post_init__(self) -> None:
        hidden = tuple(self.hidden) if isinstance(self.hidden, Iterable) else ()
        if not 1 <= len(hidden) <= MAX_LAYERS:
            raise SettingError(
                f"hidden must list the widths of 1 to {MAX_LAYERS} layers, such as (100, 100), "
                f"not {self.hidden!r}."
            )
        widths = tuple(check_integer("each width in hidden", w, 1, MAX_UNITS) for w in hidden)
        object.__setattr__(self, "hidden", widths)
        check_number("learning_rate", self.learning_rate, 0, 1)
        check_integer("batch_size", self.batch_size, 1)
        check_integer("max_epochs", self.max_epochs, 1, 100_000)
        check_integer("patience", self.patience, 1, 100_000)
        check_number("validation", self.validation, 0, 1)

    @jit(static_argnames="self")
    def regress(
        self, key: PRNGKeyArray, features: Features, target: Column, weights: Column
    ) -> NetworkModel:
        features, target, shares = prepare(features, target, weights)
        scaling = fit_scaling(target[:, None], shares)
        standard = scaling.apply(target[:, None])[:, 0]
        model = train(self, _squared_error, key, features, standard, shares, 0.0)
        return model._replace(offset=scaling.centre[0], scale=ratio_or_zero(1, scaling.factor[0]))

    @jit(static_argnames="self")
    def classify(
        self, key: PRNGKeyArray, features: Features, target: Column, weights: Column
    ) -> NetworkModel:
        features, target, shares = prepare(features, target, weights)
        return train(self, log_loss, key, features, target, shares, base_log_odds(target, shares))

    def predict(self, model: NetworkModel, features: Features) -> Column:
        return _predict(model, features)


@jit
def _predict(model: NetworkModel, features: Features) -> Column:
    inputs = model.scaling.apply(features).astype(jnp.float32)
    units = sum(len(bias) for _, bias in model.layers)
    size = block_size(len(inputs), units, cpu=CPU_PREDICTED_ROWS)
    output = map_blocks(lambda row: _forward(model.layers, row[None])[0], inputs, size)
    return model.offset + model.scale * output


def train(
    settings: Network,
    loss: RowLoss,
    key: PRNGKeyArray,
    features: Features,
    target: Column,
    shares: Column,
    offset: Scalar | float,
) -> NetworkModel:
    """Minimise the weighted `loss(offset + output, target)`, starting from an output of zero."""
    order_key, layer_key = jax.random.split(key)
    scaling = fit_scaling(features, shares)
    is_used = shares > 0
    count = is_used.sum()
    draws = jax.random.uniform(order_key, shares.shape, jnp.float32)[jnp.cumsum(is_used) - 1]
    order = jnp.argsort(jnp.where(is_used, draws, 2))
    rows = _Rows(scaling.apply(features), target, shares * count)
    layers, epochs, is_converged = unbatched_on_cpu(partial(_descend, settings, loss))(
        _initial_layers(layer_key, scaling.factor > 0, settings.hidden),
        jax.tree.map(lambda values: values[order].astype(jnp.float32), rows),
        count,
        jnp.float32(offset),
    )
    offset = jnp.asarray(offset, shares.dtype)
    return NetworkModel(scaling, layers, offset, jnp.ones_like(offset), epochs, is_converged)


class _Rows(NamedTuple):
    inputs: Features
    target: Column
    weights: Column


class _Progress(NamedTuple):
    layers: Layers
    moments: tuple
    best: Layers
    best_loss: Scalar
    idle_epochs: Array
    epochs: Array


def _descend(
    settings: Network,
    loss: RowLoss,
    layers: Layers,
    rows: _Rows,
    count: Array,
    offset: Scalar,
) -> tuple[Layers, Array, Array]:
    """`rows` are shuffled, and only the first `count` are in use: the others cost nothing."""
    import optax  # slow to import, and only networks need it

    optimiser = optax.adam(settings.learning_rate)
    size = len(rows.target)
    held_count = jnp.minimum(jnp.ceil(settings.validation * count).astype(count.dtype), count - 1)
    training_count = jnp.maximum(count - held_count, 1)
    batch = jnp.arange(min(settings.batch_size, size))
    held = jnp.arange(min(math.ceil(settings.validation * size) + 1, size))

    def mean_loss(layers: Layers, index: Array, is_counted: Array) -> Scalar:
        losses = loss(offset + _forward(layers, rows.inputs[index]), rows.target[index])
        return jnp.where(is_counted, rows.weights[index], 0) @ losses / is_counted.sum().clip(1)

    def held_loss(layers: Layers) -> Scalar:
        return mean_loss(layers, held, held < held_count)

    def epoch(progress: _Progress) -> _Progress:
        # Starting at another row changes the batches without the cost of another shuffle.
        first = (progress.epochs * GOLDEN_SECTION % 1 * training_count).astype(count.dtype)

        def step(number: Array, state: tuple[Layers, tuple]) -> tuple[Layers, tuple]:
            index = held_count + (first + number * len(batch) + batch) % training_count
            gradient = jax.grad(mean_loss)(state[0], index, batch < training_count)
            updates, moments = optimiser.update(gradient, state[1])
            return optax.apply_updates(state[0], updates), moments

        steps = -(-training_count // len(batch))
        layers, moments = jax.lax.fori_loop(0, steps, step, (progress.layers, progress.moments))
        now = held_loss(layers)
        best, best_loss = jax.tree.map(
            partial(jnp.where, now < progress.best_loss),
            (layers, now),
            (progress.best, progress.best_loss),
        )
        idle = jnp.where(now < progress.best_loss - LEAST_GAIN, 0, progress.idle_epochs + 1)
        return _Progress(layers, moments, best, best_loss, idle, progress.epochs + 1)

    def is_unfinished(progress: _Progress) -> Array:
        return (progress.idle_epochs < settings.patience) & (progress.epochs < settings.max_epochs)

    zero = jnp.int32(0)
    start = _Progress(layers, optimiser.init(layers), layers, jnp.float32(jnp.inf), zero, zero)
    end = jax.lax.while_loop(is_unfinished, epoch, start)
    is_converged = (end.idle_epochs >= settings.patience) & jnp.isfinite(end.best_loss)
    return end.best, end.epochs, is_converged


def _initial_layers(
    key: PRNGKeyArray, is_varying: Bool[Array, " feature"], hidden: tuple[int, ...]
) -> Layers:
    """Glorot's uniform weights, drawn as if the constant columns were absent."""
    # One draw for all, since each takes long to compile. The columns' rows come last.
    shape = (len(hidden) + sum(hidden[:-1]) + 1 + len(is_varying), max(hidden))
    biases, draws = jnp.split(jax.random.uniform(key, shape, jnp.float32, -1, 1), [len(hidden)])
    *deeper, first = jnp.split(draws, np.cumsum(hidden[:-1], dtype=int))
    layers = []
    for weights, bias, fan_in, units in zip(
        (first[jnp.cumsum(is_varying)], *deeper),
        biases,
        jnp.array([is_varying.sum(), *hidden[:-1]]),
        hidden,
        strict=True,
    ):
        bound = jnp.sqrt(6 / jnp.float32(fan_in + units))
        layers.append((bound * weights[:, :units], bound * bias[:units]))
    return (*layers, (jnp.zeros((hidden[-1], 1), jnp.float32), jnp.zeros(1, jnp.float32)))


def _forward(layers: Layers, inputs: Features) -> Column:
    for weights, bias in layers[:-1]:
        inputs = jax.nn.relu(inputs @ weights + bias[None])
    weights, bias = layers[-1]
    return (inputs @ weights + bias[None])[:, 0]


def _squared_error(output: Column, target: Column) -> Column:
    return (output - target) ** 2
