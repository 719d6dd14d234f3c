"""Which columns of the data make up each category."""

from collections.abc import Mapping
from typing import Any

from jaxcause.errors import InputError
from jaxcause.options import listing, suggestion
from jaxcause.tables.columns import as_names

MAX_CATEGORIES = 30
ABSTENTION = "abstention"


def merged_categories(
    sides: dict[str, list[Any]], merge: Mapping[Any, Any] | None, abstention: bool
) -> list[dict[Any, list[Any]]]:
    """Each side's categories, with the columns that they add up."""
    if not isinstance(merge, Mapping | None):
        raise InputError("merge must be a dict, such as {'others': ['green', 'liberal']}.")
    known = [name for names in sides.values() for name in names]
    label_of: dict[Any, Any] = {}
    for label, parts in (merge or {}).items():
        for part in as_names(parts, f"merge[{label!r}]"):
            if part not in known:
                raise InputError(
                    f"merge names {part!r}, which is in neither rows nor columns."
                    + suggestion(part, known)
                )
            if label_of.setdefault(part, label) != label:
                raise InputError(f"merge puts {part!r} in two categories. Choose one.")
    row_labels, column_labels = (
        {label_of[x] for x in side if x in label_of} for side in sides.values()
    )
    if mixed := row_labels & column_labels:
        raise InputError(f"merge fills {listing(mixed)} from both rows and columns. Use one side.")
    merged = []
    for argument, names in sides.items():
        categories: dict[Any, list[Any]] = {}
        for name in names:
            categories.setdefault(label_of.get(name, name), []).append(name)
        if taken := [name for name in names if name not in label_of and categories[name] != [name]]:
            raise InputError(f"merge makes {listing(taken)}, which {argument} has. Rename it.")
        if not 1 <= len(categories) <= MAX_CATEGORIES:
            raise InputError(
                f"{argument} has {len(categories):,} categories, and must have from 2 to"
                f" {MAX_CATEGORIES}. Small ones can be added together with merge."
            )
        if abstention and ABSTENTION in categories:
            raise InputError(f"{argument} has a category {ABSTENTION!r} already. Rename it.")
        merged.append(categories)
    return merged
