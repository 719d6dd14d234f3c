"""Finding a column by its name, where `POST_TEST` and `Post Test` will do for `post_test`."""

import re
import unicodedata
from collections.abc import Callable, Mapping
from functools import lru_cache

from jaxcause.tables.reading.cells import clean


@lru_cache(maxsize=2**16)
def _bare(name: str) -> str:
    # A hyphen or a full stop beside a digit may be a sign or a decimal mark, and so counts.
    name = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\s_]+|(?<=[^\W\d])[-.](?=[^\W\d])", "", name)


@lru_cache(maxsize=2**16)
def _stem(name: str) -> str:
    """Without accents, a unit in brackets or marks at the ends, and with Week.1 as week1."""
    name = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", name))
    stem = re.sub(r"^#|(?<=\w)(\s+\(.*\)|\s*\[.*\]|\s*[:?*]+)$|(?<=[^\W\d]{2})[-.](?=\d)", "", name)
    return _bare(stem)


_SPELLINGS: tuple[Callable[[str], str], ...] = (str, str.casefold, _bare, _stem)


def same_name(wanted: str, names: Mapping[int, str]) -> list[int]:
    """The places of the names closest to `wanted`. Case and spacing count only if they must."""
    for spell in _SPELLINGS:
        # A unit that was asked for must be there: dose (mg) is not dose (g).
        spelled = (_bare if spell is _stem and wanted.endswith((")", "]")) else spell)(
            clean(wanted)
        )
        if places := [place for place, name in names.items() if spell(name) == spelled]:
            return places
    return []
