"""Which terms the cells can estimate, and which of them exclude one another."""

from dataclasses import dataclass, replace

import numpy as np

from jaxcause.core import noisy_or as core
from jaxcause.errors import IdentificationWarning, InputError, Notes
from jaxcause.noisy_or.cells import Amounts, Cells, Flags
from jaxcause.options import counted, listing


@dataclass(frozen=True)
class Terms:
    """Masks over the padded terms, background first.

    Exactly one member of each of `families` is present in every cell. An unknown term has no
    estimate; those that are `always` present are part of the background.
    """

    is_free: Flags
    is_unknown: Flags
    always: Flags
    families: list[list[int]]

    def with_references(self, hazards: Amounts) -> tuple["Terms", list[int]]:
        """Fix the weakest member of each family at zero, and say which those are."""
        weakest = [min(family, key=lambda term: hazards[term]) for family in self.families]
        is_free = self.is_free.copy()
        is_free[weakest] = False
        return replace(self, is_free=is_free), weakest


def find_terms(cells: Cells, has_sure_causes: bool, notes: Notes) -> Terms:
    """`has_sure_causes` says that the estimator gives strength 1 to a cause that never failed."""
    names, is_used = cells.terms, cells.trials > 0
    gram = np.asarray(core.weighted_gram(cells.present, is_used * 1.0))
    counts, is_real = np.diag(gram), np.arange(len(gram)) < len(names)
    never, always = is_real & (counts == 0), counts == counts[0]
    always[0] = False
    is_free = is_real & ~never & ~always
    families = _families(gram, is_free, cells)

    is_hidden = np.zeros_like(is_free)
    if has_sure_causes:
        is_sure = is_free & ~np.append(True, cells.present[cells.events < cells.trials].any(axis=0))
        if is_sure.any():
            sure = cells.present[:, is_sure[1:]]
            is_hidden[is_sure] = ~sure[sure.sum(axis=1) == 1].any(axis=0)
            _check_beside_sure_causes(
                cells, is_used & ~sure.any(axis=1), is_free & ~is_sure, families
            )

    for mask, reason in (
        (never, "never present"),
        (always, "always present, and so part of the background"),
        (is_hidden, "present only beside a cause that the event always follows"),
    ):
        if mask.any():
            notes.warn(
                f"Not estimable, and left as NaN: {listing(names[k] for k in np.flatnonzero(mask))}"
                f" ({reason}).",
                IdentificationWarning,
            )
    return Terms(is_free, never | always | is_hidden, always, families)


def _families(gram: Amounts, is_free: Flags, cells: Cells) -> list[list[int]]:
    """The sets of terms that add up to the background. Any other dependence is refused."""
    is_aliased, coefficients = map(np.asarray, core.aliases(gram, is_free))
    families: list[list[int]] = []
    for term in np.flatnonzero(is_aliased):
        weights = coefficients[:, term].round(6)
        members = [*map(int, np.flatnonzero(weights[1:]) + 1), int(term)]
        is_new = not any(set(members) & set(family) for family in families)
        if weights[0] == 1 and (weights[members[:-1]] == -1).all() and is_new:
            families.append(members)
            continue
        too_few = f" There are only {counted(int(gram[0, 0]), 'distinct cell')}."
        raise InputError(
            f"The causes {listing(cells.terms[k] for k in members)} cannot be told apart:"
            " where some are present follows from the others."
            f"{too_few if gram[0, 0] < is_free.sum() else ''} Leave one out, or merge them."
        )
    return families


def _check_beside_sure_causes(
    cells: Cells, is_informative: Flags, is_free: Flags, families: list[list[int]]
) -> None:
    """Cells with a sure cause say nothing about the others, so the rest must identify them."""
    is_free = is_free.copy()
    for family in families:
        is_free[next(term for term in family if is_free[term])] = False
    gram = np.asarray(core.weighted_gram(cells.present, is_informative * 1.0))
    if len(aliased := np.flatnonzero(core.aliases(gram, is_free)[0])):
        raise InputError(
            f"The strength of {listing(cells.terms[k] for k in aliased)} cannot be told from the"
            " other causes and the background, except in rows that have a cause which the event"
            " always follows. Leave it out, or add rows."
        )
