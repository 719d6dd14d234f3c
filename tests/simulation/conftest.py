import pytest

from jaxcause.simulation.cluster import local_workers


@pytest.fixture(scope="module")
def client():
    """A real Dask cluster of two processes on loopback."""
    pytest.importorskip("distributed")
    with local_workers(2) as client:
        yield client
