"""The pass over the rows that a question makes: design rows summed by segment, for each setting."""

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
_MAX_JOINED_MAPS = 2**20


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
    shifts = _cell_shifts(fitted, settings) if link == "identity" else None
    if shifts is None or len(settings) * maps.size > _MAX_JOINED_MAPS:
        return _summed(fitted, settings, segments, maps, coefficients, link, notes)
    # The settings differ only in which map a row meets, so one sum serves them all.
    joined = np.concatenate([np.roll(maps, -shift, axis=0) for shift in shifts], axis=2)
    unused = np.zeros((1, joined.shape[2]))
    totals = _summed(fitted, settings[:1], segments, joined, unused, link, notes)[0, 0]
    parts = np.split(totals[:, :-2], len(settings), axis=1)
    each = np.stack([np.hstack([part, totals[:, -2:]]) for part in parts])
    return each[:, None].repeat(len(coefficients), axis=1)


def _cell_shifts(fitted: Fitted, settings: list[Setting]) -> list[int] | None:
    """How far each setting moves every row's cell from the first's, if that is all it does."""
    encoding, names = fitted.layout.encoding, settings[0].values.keys()
    if names & {*encoding.feature_columns, *fitted.roles.offset_columns}:
        return None
    touched = [factor for factor in fitted.formula.factors if names & set(factor.columns)]
    if any(names < {*names, *factor.columns} for factor in touched):
        return None
    cells = [encoding.cells(fitted.rows.first, slice(1), setting).item() for setting in settings]
    return [cell - cells[0] for cell in cells]


def _summed(
    fitted: Fitted,
    settings: list[Setting],
    segments: Segments,
    maps: Any,
    coefficients: Any,
    link: str,
    notes: Notes,
) -> Any:
    totals: list[Any] = [
        np.zeros((len(coefficients), _padded(segments), maps.shape[-1] + 2)) for _ in settings
    ]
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


def _padded(segments: Segments) -> int:
    return bucket_size(len(segments), 16)
