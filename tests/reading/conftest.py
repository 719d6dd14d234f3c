import pytest

import jaxcause as jc
from jaxcause.tables.reading import delimited


@pytest.fixture
def save(tmp_path):
    def write(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def read(save):
    return lambda content, **options: jc.read_table(save(content), **options)


@pytest.fixture
def small_blocks(monkeypatch):
    """Make a file of a hundred lines take the paths of one of millions."""
    for name, size in {
        "HEAD_SIZE": 40,
        "HEAD_LINES": 8,
        "BLOCK_SIZE": 300,
        "TAIL_SIZE": 100,
    }.items():
        monkeypatch.setattr(delimited, name, size)
