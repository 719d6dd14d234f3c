import jax.numpy as jnp
import pytest

from jaxcause.core import device
from jaxcause.core.device import crowding
from tests.checks import count_compilations

pytestmark = pytest.mark.skipif(not crowding.MAPS.exists(), reason="only Linux has the limit")


def test_programs_are_released_near_the_limit_and_only_then(monkeypatch, tmp_path):
    sine = device.jit(lambda x: jnp.sin(x))
    short, long = jnp.ones(3), jnp.ones(4)
    sine(short), sine(long)
    with count_compilations() as compiled:
        sine(short)
    assert not compiled

    (limit := tmp_path / "limit").write_text(str(crowding.MAPS.read_text().count("\n")))
    monkeypatch.setattr(crowding, "LIMIT", limit)
    monkeypatch.setattr(crowding, "_left", 0)
    crowding.look()
    limit.write_text("65530")
    with count_compilations() as compiled:
        sine(short), sine(short)
    assert len(compiled) == 1
