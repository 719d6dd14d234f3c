"""Design rows summed by segment, with some columns set to values."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxcause.core.effects.design import Design
from jaxcause.core.effects.vectors import add_baselines
from jaxcause.core.padding import bucket_size
from jaxcause.effects.factors import AS_OBSERVED, Setting
from jaxcause.effects.fitted import Fitted
from jaxcause.effects.observations import offset_of, sizes_of
from jaxcause.effects.segments import Segments
from jaxcause.errors import InputError, MissingValuesWarning, Notes
from jaxcause.options import counted, listing

MAX_VECTOR_ENTRIES = 50_000_000

# A setting's number, and some rows under it: their design, offsets, weights and segments.
Part = tuple[int, Design, Any, Any, Any]


def group_totals(
    fitted: Fitted,
    settings: list[Setting],
    segments: Segments,
    maps: Any,
    coefficients: Any,
    link: str,
    notes: Notes,
) -> Any:
    """The totals of `add_baselines`, with axes of setting, outcome, segment and total."""
    num_groups = bucket_size(len(segments), 16)
    if len(settings) * num_groups * (coefficients.size + 2) > MAX_VECTOR_ENTRIES:
        raise InputError(
            f"The question has {len(settings) * len(segments):,} combinations of arms, segments and"
            " values, which is too many for this model. Ask about fewer at a time."
        )
    is_summed = link == "identity" and _needs_only_cells(fitted, settings[0], segments)
    totals: Any = [np.zeros((len(coefficients), num_groups, maps.shape[-1] + 2)) for _ in settings]
    asked = fitted, settings, segments
    for k, design, *columns in _cells(*asked) if is_summed else _rows(*asked, notes):
        totals[k] = add_baselines(totals[k], design, maps, coefficients, *columns, link)
    return np.stack(totals)


def _needs_only_cells(fitted: Fitted, setting: Setting, segments: Segments) -> bool:
    """Whether the fit's own sums by cell settle the question, so that no row is read."""
    encoding = fitted.layout.encoding
    return (
        {*setting.values, *segments.columns} <= encoding.cell_levels.keys()
        and encoding.feature_columns.isdisjoint(setting.values)
        and segments.subset is None
        and segments.keys is None
        and not fitted.roles.offset_columns
    )


def _cells(fitted: Fitted, settings: list[Setting], segments: Segments) -> Iterator[Part]:
    """Each cell is one row: its mean features, with its total weight."""
    levels, weights = fitted.layout.encoding.cell_levels, fitted.cell_sums[:, 0]
    sizes = [len(each) for each in levels.values()]
    codes = dict(zip(levels, np.unravel_index(np.arange(len(weights)), sizes), strict=True))
    groups = np.zeros(len(weights), np.intp)
    for name, order in zip(segments.columns, segments.levels, strict=True):
        groups = groups * len(order) + order.get_indexer(levels[name])[codes[name]]
    means = fitted.cell_sums.T / np.where(weights > 0, weights, 1)
    for k, setting in enumerate(settings):
        moved = codes | {name: levels[name].get_loc(x) for name, x in setting.values.items()}
        cells: Any = np.broadcast_to(np.ravel_multi_index([*moved.values()], sizes), len(weights))
        yield k, Design(means, cells), 0 * weights, weights, groups


def _rows(
    fitted: Fitted, settings: list[Setting], segments: Segments, notes: Notes
) -> Iterator[Part]:
    is_shared = not fitted.layout.encoding.feature_columns & settings[0].values.keys()
    num_blank = 0
    for chunk in fitted.rows:
        codes, is_chosen, blank = segments.assign(chunk)
        num_blank += blank
        sizes: Any = sizes_of(chunk, fitted.roles)
        if is_chosen is not None:
            sizes = is_chosen if sizes is None else sizes * is_chosen
        for piece in fitted.layout.pieces(chunk):
            weights = piece.taken(sizes, 1)
            groups = piece.padded(None if codes is None else codes[piece.rows], np.int32)
            shared = piece.features(AS_OBSERVED) if is_shared else None
            for k, setting in enumerate(settings):
                features = piece.features(setting) if shared is None else shared
                offset = piece.padded(offset_of(chunk, fitted.roles, piece.rows, setting))
                yield k, Design(features, piece.cells(setting)), offset, weights, groups
    if num_blank:
        notes.warn(
            f"Left out {counted(num_blank, 'row')} with no value in {listing(segments.columns)}.",
            MissingValuesWarning,
        )
