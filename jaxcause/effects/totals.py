"""Design rows summed by segment, with some columns set to values."""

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
    if len(settings) * _padded(segments) * (coefficients.size + 2) > MAX_VECTOR_ENTRIES:
        raise InputError(
            f"The question has {len(settings) * len(segments):,} combinations of arms, segments and"
            " values, which is too many for this model. Ask about fewer at a time."
        )
    if link == "identity" and _needs_only_cells(fitted, settings[0], segments):
        return _from_cells(fitted, settings, segments, maps, coefficients)
    return _from_rows(fitted, settings, segments, maps, coefficients, link, notes)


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


def _from_cells(
    fitted: Fitted, settings: list[Setting], segments: Segments, maps: Any, coefficients: Any
) -> Any:
    """Each cell is one row: its mean features, with its total weight."""
    levels = fitted.layout.encoding.cell_levels
    sizes = [len(each) for each in levels.values()]
    codes = dict(zip(levels, np.unravel_index(np.arange(len(maps)), sizes), strict=True))
    groups = np.zeros(len(maps), np.intp)
    for name in segments.columns:
        groups = groups * len(levels[name]) + codes[name]
    weights = fitted.cell_sums[:, 0]
    means = fitted.cell_sums.T / np.where(weights > 0, weights, 1)
    totals = []
    for setting in settings:
        moved = codes | {name: levels[name].get_loc(x) for name, x in setting.values.items()}
        cells: Any = np.broadcast_to(np.ravel_multi_index(list(moved.values()), sizes), len(maps))
        design = Design(means, cells)
        start = _no_totals(segments, coefficients)
        totals.append(
            add_baselines(
                start, design, maps, coefficients, 0 * weights, weights, groups, "identity"
            )
        )
    return np.stack(totals)


def _from_rows(
    fitted: Fitted,
    settings: list[Setting],
    segments: Segments,
    maps: Any,
    coefficients: Any,
    link: str,
    notes: Notes,
) -> Any:
    totals = [_no_totals(segments, coefficients) for _ in settings]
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
                design = Design(features, piece.cells(setting))
                offset = piece.padded(offset_of(chunk, fitted.roles, piece.rows, setting))
                totals[k] = add_baselines(
                    totals[k], design, maps, coefficients, offset, weights, groups, link
                )
    if num_blank:
        notes.warn(
            f"Left out {counted(num_blank, 'row')} with no value in {listing(segments.columns)}.",
            MissingValuesWarning,
        )
    return np.stack(totals)


def _no_totals(segments: Segments, coefficients: Any) -> Any:
    num_outcomes, width = coefficients.shape
    return np.zeros((num_outcomes, _padded(segments), width + 2))


def _padded(segments: Segments) -> int:
    return bucket_size(len(segments), 16)
