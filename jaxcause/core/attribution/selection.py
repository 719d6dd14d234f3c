"""Choosing a basis and a penalty for each regression and classifier by cross-validation.

All candidates are subsets of one basis, so one Gram matrix a fold gives every held-out loss.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray

from jaxcause.core.attribution.basis import Basis, Kind
from jaxcause.core.attribution.least_squares import part_grams, project
from jaxcause.core.attribution.rows import Rows
from jaxcause.core.device import jit

# A simpler candidate wins unless it loses by more than the error of this many rows.
_TIE_IN_ROWS = 3

_SHAPES = {
    "linear with squares": (Kind.SQUARE,),
    "quadratic": (Kind.SQUARE, Kind.PRODUCT),
    "additive splines": (Kind.WAVE,),
    "quadratic with splines": (Kind.SQUARE, Kind.PRODUCT, Kind.WAVE),
    "interacting splines": (Kind.WAVE, Kind.WAVE_PRODUCT),
    "quadratic with interacting splines": (Kind.SQUARE, Kind.PRODUCT, Kind.WAVE, Kind.WAVE_PRODUCT),
}


class Candidates(NamedTuple):
    """Named penalties (candidate, set, term) on one basis, simplest first."""

    basis: Basis
    penalties: NDArray[np.float64]
    names: list[str]

    def take(self, picks: NDArray[np.intp]) -> tuple[Basis, NDArray[np.float64], list[str]]:
        """A candidate for each set, on a basis without the kinds of term that none of them uses."""
        penalties = self.penalties[picks, np.arange(len(picks))]
        is_used = np.isin(self.basis.kind, self.basis.kind[np.isfinite(penalties).any(axis=0)])
        return self.basis.subset(is_used), penalties[:, is_used], [self.names[p] for p in picks]


def candidates(basis: Basis, sets: NDArray[np.bool_], *, classify: bool) -> Candidates:
    """A penalty is a prior precision, counted in rows."""
    light, strengths = (0.1, (100, 10, 1)) if classify else (1e-3, (300, 10, 0.3, 0.003))

    def penalty(
        main: float, kinds: tuple[Kind, ...] = (), strength: float = 0
    ) -> tuple[float, ...]:
        values = np.where(np.isin(basis.kind, kinds), strength * basis.roughness, np.inf)
        values[basis.kind == Kind.MAIN], values[basis.kind == Kind.CONSTANT] = main, 0
        return tuple(values)

    named = {penalty(light): "linear", penalty(10): "linear with shrinkage"}
    for name, kinds in _SHAPES.items():
        for strength in strengths:
            named.setdefault(penalty(light, kinds, strength), name)
    # Without the straight terms, one wild value cannot carry a prediction away with it.
    for name in ("additive splines", "interacting splines") if len(basis.curved) else ():
        for strength in strengths:
            values = np.where(basis.is_unbounded, np.inf, penalty(light, _SHAPES[name], strength))
            named.setdefault(tuple(values), f"bounded {name}")
    penalties = np.array([basis.restricted(sets, np.array(values)) for values in named])
    return Candidates(basis, penalties, list(named.values()))


@jit
def choose_regressions(
    basis: Basis,
    penalties: Float[Array, "candidate block term"],
    columns: Float[Array, "row column"],
    targets: Float[Array, "row target"],
    rows: Rows,
) -> Int[Array, " block"]:
    """The best candidate for each nested regression, from the innermost outwards.

    An outer regression can be curved though the inner one is straight, so each gets its own
    choice, judged on the targets that the all-old and the all-new coalition hand to it.
    """
    grams = part_grams(basis, columns, targets, rows)
    terms, width = len(basis.left), targets.shape[1]
    total = grams.sum(axis=(0, 1))
    spread = jnp.diag(total)[terms:] - total[0, terms:] ** 2 / total[0, 0]
    scaled = jnp.eye(terms + width, dtype=grams.dtype)[:, terms:]
    scaled *= jnp.where(spread > 0, spread, 1)[None] ** -0.5

    def level(combinations: Array, penalties: Array) -> tuple[Array, Array]:
        best, fitted = _best(basis, grams, rows, penalties, combinations)
        return jnp.concatenate([fitted[:, 0, :, :width], fitted[:, 1, :, width:]], axis=-1), best

    start = jnp.tile(scaled, (len(rows.trains), 1, 2))
    return jax.lax.scan(level, start, penalties.swapaxes(0, 1), reverse=True)[1]


@jit
def choose_classifiers(
    basis: Basis,
    penalties: Float[Array, "candidate set term"],
    columns: Float[Array, "row column"],
    log_odds: Float[Array, "row set"],
    rows: Rows,
) -> Int[Array, " set"]:
    """The best candidate for each classifier, by the log loss expanded around `log_odds`."""
    target = jnp.eye(len(basis.left) + 1, dtype=columns.dtype)[:, -1:]
    target = jnp.tile(target, (len(rows.trains), 1, 1))

    def one_set(task: tuple[Array, Array]) -> Array:
        penalties, log_odds = task
        chance = jax.nn.sigmoid(log_odds)
        curvature = jnp.maximum(chance * (1 - chance), 0.01)  # One surprise must not decide.
        working = jnp.clip(log_odds, -15, 15) + (rows.is_new - chance) / curvature
        weighted = rows._replace(weights=rows.weights * curvature)
        grams = part_grams(basis, columns, working[:, None], weighted).sum(axis=1, keepdims=True)
        return _best(basis, grams, rows, penalties, target)[0]

    return jax.lax.map(one_set, (penalties.swapaxes(0, 1), log_odds.T))


def _best(
    basis: Basis,
    grams: Float[Array, "fold sample entry entry"],
    rows: Rows,
    penalties: Float[Array, "candidate term"],
    combinations: Float[Array, "fold entry rhs"],
) -> tuple[Int[Array, ""], Float[Array, "fold sample entry rhs"]]:
    """The first candidate with about the least held-out squared error, and its fits."""
    training = jnp.tensordot(rows.trains, grams, 1)

    def attempt(penalty: Array) -> tuple[Array, Array]:
        def fit(gram: Array, combinations: Array) -> Array:
            return project(basis, gram, penalty, combinations, refinements=0)

        fitted = jax.vmap(jax.vmap(fit, (0, None)))(training, combinations)
        miss = combinations[:, None] - fitted
        return jnp.sum(miss * (grams @ miss)), fitted

    losses, fitted = jax.lax.map(attempt, penalties.astype(grams.dtype))
    losses = jnp.where(jnp.isnan(losses), jnp.inf, jnp.maximum(losses, 0))
    best = jnp.argmax(losses <= losses.min() * (1 + _TIE_IN_ROWS / rows.weights.sum()) + 1e-12)
    return best, fitted[best]
