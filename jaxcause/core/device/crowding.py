"""Let go of compiled programs before XLA crashes on Linux's limit of memory maps.

Each CPU kernel keeps a few, and a default attribution nearly 2,000 of the usual 65,530.
"""

import gc
from pathlib import Path

import jax

MAPS, LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_CROWDED = 0.6

_is_crowded, _left = False, 0


def _count() -> int:
    return MAPS.read_bytes().count(b"\n")


def look() -> None:
    """Call it when tracing: it takes milliseconds."""
    global _is_crowded
    try:
        _is_crowded = _count() > _left + _CROWDED * (int(LIMIT.read_text()) - _left)
    except (OSError, ValueError):
        _is_crowded = False


def make_room() -> None:
    """Call it outside any trace. What cannot be freed is allowed for, or every call would clear."""
    global _is_crowded, _left
    if _is_crowded:
        jax.clear_caches()
        gc.collect()
        _is_crowded, _left = False, _count()
