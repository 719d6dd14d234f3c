"""From a causal order or a graph to blocks of columns and their parents."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from graphlib import CycleError, TopologicalSorter
from typing import Any

from jaxcause.errors import InputError
from jaxcause.options import listing, suggestion
from jaxcause.tables.columns import as_names

MAX_CAUSES = 100


@dataclass(frozen=True)
class CausalModel:
    """`causes` maps each cause, in causal order, to its columns.

    `parents` holds only what matters: the outcome, last, and its ancestors. `idle` has the
    parents of the other causes, unless the outcome is upstream of them.
    """

    outcome: Any
    causes: dict[Any, list[Any]]
    covariates: list[Any]
    parents: dict[Any, list[Any]]
    idle: dict[Any, list[Any]] = field(default_factory=dict)

    @property
    def mechanisms(self) -> list[Any]:
        return [*self.causes, self.outcome]

    @property
    def players(self) -> list[Any]:
        """The mechanisms that can move the outcome."""
        return list(self.parents)

    @property
    def blocks(self) -> list[tuple[Any, list[Any]]]:
        """The name and the columns of each block that is fitted on, covariates first."""
        first = [("covariates", self.covariates)] if self.covariates else []
        return first + [(name, self.causes[name]) for name in self.players[:-1]]

    @property
    def columns(self) -> list[Any]:
        return [column for _, columns in self.blocks for column in columns]

    def with_idle(self) -> "CausalModel":
        """As if the idle causes mattered."""
        known = self.parents | self.idle
        return replace(self, parents={n: known[n] for n in self.mechanisms if n in known}, idle={})


def causal_model(outcome: Any, causes: Any, graph: Any, covariates: Any) -> CausalModel:
    covariates = as_names(covariates, "covariates")
    edges = None if graph is None else _edges(graph, covariates)
    if causes is None and edges is not None:
        causes = [node for node in edges if node != outcome]
    blocks = _blocks(causes, outcome)
    as_names(
        [outcome, *covariates, *(column for columns in blocks.values() for column in columns)],
        "The list of outcome, covariates and causes",
    )
    if edges is None:
        names = [*blocks, outcome]
        return CausalModel(outcome, blocks, covariates, {n: names[:k] for k, n in enumerate(names)})

    for node in edges:
        if node != outcome and node not in blocks:
            raise InputError(
                f"The graph has {node!r}, which is not among the causes.{suggestion(node, blocks)}"
            )
    if absent := [name for name in blocks if name not in edges]:
        raise InputError(f"The graph lacks {listing(absent)}. Add each cause with its parents.")
    order = _causal_order(list(blocks), edges, outcome)
    edges.setdefault(outcome, order)
    ancestors = {outcome}
    for name in [outcome, *reversed(order)]:
        ancestors.update(edges[name] if name in ancestors else ())
    if len(ancestors) == 1:
        raise InputError(
            f"No cause leads to {outcome!r} in the graph. A dict maps each child to its parents."
        )
    parents = {name: edges[name] for name in [*order, outcome] if name in ancestors}
    idle: dict[Any, list[Any]] = {}
    for name in order:
        if name not in ancestors and all(
            p in idle or p in ancestors - {outcome} for p in edges[name]
        ):
            idle[name] = edges[name]
    return CausalModel(outcome, {name: blocks[name] for name in order}, covariates, parents, idle)


def _blocks(causes: Any, outcome: Any) -> dict[Any, list[Any]]:
    """A cause is a column, a list of columns, or `{name: columns}`."""
    if isinstance(causes, set | frozenset):
        raise InputError("causes must be in causal order, which a set lacks. Give a list.")
    pairs = []
    for cause in [causes] if isinstance(causes, Mapping | str | int) else _listed(causes):
        if isinstance(cause, Mapping):
            pairs += [(name, as_names(columns, "causes")) for name, columns in cause.items()]
        elif isinstance(cause, list | tuple):
            pairs.append((" + ".join(map(str, cause)), as_names(cause, "causes")))
        else:
            pairs.append((cause, [cause]))
    if not pairs or not all(columns for _, columns in pairs):
        raise InputError("Name the causes, in causal order and each with a column, or give graph=.")
    if len(pairs) > MAX_CAUSES:
        raise InputError(
            f"There are {len(pairs):,} causes, and the limit is {MAX_CAUSES}."
            " Join related columns into blocks, as causes={'name': [columns]}."
        )
    if outcome in as_names([name for name, _ in pairs], "causes"):
        raise InputError(f"{outcome!r} is the outcome, so it cannot also be a cause.")
    return dict(pairs)


def _listed(causes: Any) -> list[Any]:
    return [] if causes is None else list(causes)


def _edges(graph: Any, covariates: list[Any]) -> dict[Any, list[Any]]:
    """Each node's parents. Covariates are parents of everything, so they are left out."""
    if hasattr(graph, "predecessors"):
        graph = {node: list(graph.predecessors(node)) for node in graph.nodes}
    if not isinstance(graph, Mapping):
        raise InputError(
            f"graph must be {{child: [parents]}} or a networkx DiGraph, not {type(graph).__name__}."
        )
    edges: dict[Any, list[Any]] = {}
    for child, listed in graph.items():
        listed = sorted(listed, key=str) if isinstance(listed, set | frozenset) else listed
        parents = [name for name in as_names(listed, "graph") if name not in covariates]
        if child in covariates and parents:
            raise InputError(
                f"Covariate {child!r} comes before the change, so {parents[0]!r} cannot cause it."
            )
        for parent in parents:
            edges.setdefault(parent, [])
        if child not in covariates:
            edges[child] = parents
    try:
        TopologicalSorter(edges).prepare()
    except CycleError as error:
        cycle = " -> ".join(map(str, error.args[1]))
        raise InputError(f"The graph has a cycle: {cycle}. Remove one of its arrows.") from None
    return edges


def _causal_order(names: list[Any], edges: dict[Any, list[Any]], outcome: Any) -> list[Any]:
    """Parents before children, and otherwise as the user listed them."""
    order: list[Any] = []
    waiting = list(names)
    while waiting:
        order.append(next(n for n in waiting if all(p in order or p == outcome for p in edges[n])))
        waiting.remove(order[-1])
    return order
