"""Sizes of memory, as people write them."""

import re

from jaxcause.errors import InputError

_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_UNITS |= {"ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}


def parse_bytes(memory: float | str) -> int:
    """Bytes from a number, or from text such as "500MB" or "2 GiB"."""
    match = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?) ?([kmgt]i?)?b?", str(memory).strip().lower())
    size = int(float(match[1]) * _UNITS[match[2] or ""]) if match else 0
    if size < 1:
        raise InputError(f"memory is {memory!r}. Give a number of bytes, or a size such as '2GB'.")
    return size


def format_bytes(size: float) -> str:
    for unit in ("TB", "GB", "MB", "kB"):
        if size >= (scale := _UNITS[unit[0].lower()]):
            return f"{size / scale:,.1f} {unit}"
    return f"{size:.0f} bytes"
