"""One experiment for all the paper's tables, so that they compile once, and one for the default."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcause.core import noisy_or as core

MOST_CAUSES = 8
ANY = -1.0  # In place of a strength: draw it uniformly from 0 to 1.
METHODS = ("ols", "ridge", "likelihood")

_CELLS = (np.arange(2**MOST_CAUSES)[:, None] >> np.arange(MOST_CAUSES)) % 2 == 1
_ROW_BLOCK = 500


def scenario(
    strengths: Sequence[float],
    rows: int = 10_000,
    correlation: float = 0.0,
    prevalence: float = 0.5,
) -> dict[str, Any]:
    """`correlation` is that of a Gaussian copula; -1 makes the second cause the first's absence."""
    return {
        "strengths": np.pad(np.array(strengths, float), (0, MOST_CAUSES + 1 - len(strengths))),
        "causes": len(strengths) - 1,
        "rows": rows,
        "correlation": float(correlation),
        "prevalence": prevalence,
    }


def experiment(key: PRNGKeyArray, scenario: dict[str, Any]) -> dict[str, Array]:
    hazards, events, trials = _draw(key, scenario)
    is_mirrored = scenario["correlation"] == -1

    def strengths(hazards: Array) -> Array:
        """Of a cause and its absence, the weaker is 0 by convention: in the truth too."""
        hazards = jnp.minimum(hazards, 50)
        shift = is_mirrored * hazards[1:3].min()
        return core.strength(hazards.at[0].add(shift).at[1:3].add(-shift))

    is_free = jnp.full(len(hazards), True).at[2].set(~is_mirrored)
    fits = {
        "ols": core.fit_least_squares(_CELLS, events, trials, is_free),
        "ridge": core.fit_least_squares(_CELLS, events, trials, is_free, method="ridge"),
    }
    best = core.fit_likelihood(_CELLS, events, trials)
    present = _CELLS.astype(events.dtype)
    return {
        "truth": strengths(hazards),
        **{name: strengths(fit.hazards) for name, fit in fits.items()},
        **{f"{name}_converged": fit.is_converged for name, fit in fits.items()},
        "likelihood": strengths(best.hazards),
        "likelihood_converged": best.is_converged,
        "rate": jnp.append(events.sum() / trials.sum(), events @ present / (trials @ present)),
        "share": core.attribute(best.hazards, _CELLS, events).counts / events.sum(),
    }


def default_experiment(key: PRNGKeyArray, scenario: dict[str, Any]) -> dict[str, Array]:
    """What `fit_noisy_or` gives with no options."""
    hazards, events, trials = _draw(key, scenario)
    result, info = core.estimate(key, _CELLS, events, trials=trials, is_grouped=True)
    return {**result._asdict(), "converged": info.is_converged, "truth": core.strength(hazards)}


def _draw(key: PRNGKeyArray, scenario: dict[str, Any]) -> tuple[Array, ...]:
    """The true hazards, and the events and trials of every cell."""
    truth_key, data_key = jax.random.split(key)
    drawn = jax.random.uniform(truth_key, scenario["strengths"].shape)
    hazards = -jnp.log1p(-jnp.where(scenario["strengths"] == ANY, drawn, scenario["strengths"]))
    return hazards, *_draw_cells(data_key, hazards, scenario)


def _draw_cells(
    key: PRNGKeyArray, hazards: Float[Array, " 1+cause"], scenario: dict[str, Any]
) -> Float[Array, "2 cell"]:
    """The events and trials of every cell, from rows that are drawn a block at a time."""
    rates, causes = core.predict(hazards, _CELLS), jnp.arange(MOST_CAUSES)
    shared = jnp.maximum(scenario["correlation"], 0)
    bits = jnp.where(causes < scenario["causes"], 2**causes, 0)

    def add_block(block: Array, counts: Array) -> Array:
        cause_key, event_key = jax.random.split(jax.random.fold_in(key, block))
        normals = jax.random.normal(cause_key, (1 + MOST_CAUSES, _ROW_BLOCK))
        latent = jnp.sqrt(shared) * normals[:1] + jnp.sqrt(1 - shared) * normals[1:]
        present = latent < ndtri(scenario["prevalence"])
        present = present.at[1].set(
            jnp.where(scenario["correlation"] == -1, ~present[0], present[1])
        )
        cell = jnp.sum(bits[:, None] * present, axis=0)
        occurred = jax.random.uniform(event_key, cell.shape) < rates[cell]
        is_row = block * _ROW_BLOCK + jnp.arange(_ROW_BLOCK) < scenario["rows"]
        return counts.at[occurred.astype(int), cell].add(is_row)

    blocks = -(-scenario["rows"] // _ROW_BLOCK)
    failures, events = jax.lax.fori_loop(0, blocks, add_block, jnp.zeros((2, len(_CELLS))))
    return jnp.stack([events, failures + events])
