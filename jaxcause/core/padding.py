"""A few array sizes for all row counts, since every new shape is compiled anew."""

import numpy as np
from numpy.typing import NDArray


def bucket_size(rows: int, smallest: int = 64) -> int:
    """The padded size: two steps to a doubling, or eight where rows cost more than compiling."""
    if rows <= smallest:
        return smallest
    below = 1 << ((rows - 1).bit_length() - 1)
    step = max(1, below // (2 if rows <= 2**15 else 8))
    return -(-rows // step) * step


def pad_rows(array: NDArray, size: int | None = None) -> NDArray:
    """The array with rows of zeros appended, up to `size` or its bucket. Pad the weights too."""
    padded = np.zeros((size or bucket_size(len(array)), *array.shape[1:]), array.dtype)
    padded[: len(array)] = array
    return padded
