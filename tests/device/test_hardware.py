"""Blocks and budgets follow the memory that is really there."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import pytest

import jaxcause as jc
from jaxcause.core import device
from jaxcause.core.device import hardware, sizes

GIB = 2**30
GROUPS = {
    "version 2": ("0::/", {"memory.max": 2**28, "cpu.max": "50000 100000"}),
    "version 2, limited from above": (
        "0::/jobs/7",
        {"jobs/7/memory.max": "max", "jobs/memory.max": 2**28, "jobs/7/cpu.max": "1000 1000"},
    ),
    "version 1, whose own group is mounted as the root": (
        "4:memory:/docker/abc\n3:cpu,cpuacct:/docker/abc",
        {
            "memory/memory.limit_in_bytes": 2**28,
            "cpu/cpu.cfs_quota_us": 100,
            "cpu/cpu.cfs_period_us": 100,
        },
    ),
}


@pytest.fixture
def container(tmp_path, monkeypatch):
    def make(membership, files):
        for name, content in {"membership": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")

    monkeypatch.setattr(hardware, "_CGROUPS", tmp_path)
    monkeypatch.setattr(hardware, "_MEMBERSHIP", tmp_path / "membership")
    return make


@pytest.mark.parametrize("group", GROUPS)
def test_a_containers_limits_hold(container, group):
    container(*GROUPS[group])
    assert (hardware.host_memory(), hardware.core_count()) == (2**28, 1)
    with hardware.on_cpu():
        assert sizes.step_memory() == 2**26
    with pytest.raises(jc.InputError, match="keep_values"):
        jc.simulate(lambda key: {"x": jnp.ones(1000)}, 20_000)


def test_a_container_without_limits_is_the_machine(container):
    machine = hardware.host_memory(), hardware.core_count()
    files = {"memory.max": "max", "cpu.max": "max 100000", "memory/memory.limit_in_bytes": 2**63}
    container("0::/", files | {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100})
    assert (hardware.host_memory(), hardware.core_count()) == machine


@pytest.mark.parametrize(
    ("stats", "workers", "block_bytes"),
    [
        ({"bytes_limit": 16 * GIB}, 1, GIB),
        ({"bytes_limit": 64 * GIB}, 1, 4 * GIB),
        ({"bytes_limit": 64 * GIB}, 4, GIB),
        (None, 1, GIB // 2),
    ],
)
def test_a_block_is_a_part_of_the_cards_memory(monkeypatch, stats, workers, block_bytes):
    card = SimpleNamespace(platform="gpu", memory_stats=lambda: stats)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(hardware, "local_devices", lambda: [card])
    monkeypatch.setattr(hardware, "_processes", workers)
    assert 8 * 1024 * device.block_size(10**9, 1024) == block_bytes
    assert device.block_size(100, 1024, cpu=8) == 100


def test_vmapped_data_sets_and_a_simulation_share_the_budget(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(hardware, "device_memory", lambda: 8 * 2**20)
    entries = device.jit(lambda x: x + device.block_size(10**9, 1))
    assert entries(0) == jax.vmap(entries)(jnp.zeros(4))[0] == 2**16
    assert jax.vmap(entries)(jnp.zeros(64))[0] == 2**12
    assert jax.jit(jax.vmap(jax.vmap(jax.jit(entries))))(jnp.zeros((8, 16)))[0, 0] == 2**11
    for memory, wanted in (None, 2**16), (2**16, 2**10):
        run = jc.simulate(lambda key: {"entries": entries(0)}, 1, memory=memory)
        assert run.values["entries"] == wanted


def test_the_cpu_of_a_machine_with_a_card_gets_its_own_programs(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    size = device.jit(lambda: device.block_size(100, 1, cpu=8))
    with hardware.on_cpu():
        assert size() == 8
    assert size() == 100
