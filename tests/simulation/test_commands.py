import json
import socket
import sys

import pytest

import jaxcause as jc
from jaxcause.cli import reproduce
from jaxcause.core.device import hardware
from jaxcause.simulation import cluster
from jaxcause.studies.result import Study
from tests.simulation.experiments import sample_mean


@pytest.fixture
def runs(monkeypatch, tmp_path):
    """Puts a quick study in the place of each real one, and lists its simulations."""
    seen = []

    def quick(study, replicates=8, **options):
        seen.append(run := jc.simulate(sample_mean, replicates, **options))
        return Study(study, "a mean", "", run.summary(1.0), lambda table: run.plot())

    monkeypatch.setattr(reproduce, "reproduce", quick)
    monkeypatch.chdir(tmp_path)
    return seen


def test_devices(command):
    status, out, _ = command("devices", "--format", "json")
    assert status == 0
    assert [row["kind"] for row in json.loads(out)] == [
        device.device_kind for device in hardware.local_devices()
    ]
    assert "float64" in command("devices")[1]


def test_a_checkpoint_is_extended_and_guarded(command, runs, tmp_path):
    words = ["reproduce", "effects", "--checkpoint", "store", "--precision", "float32"]
    assert command(*words, "--batch-size", 4, "--memory", "1GB")[0] == 0
    assert len(list(tmp_path.glob("store/effects/*.npz"))) == 2
    assert command(*words, "--replicates", 12)[0] == 0
    assert (runs[1].restored, runs[1].precision) == (8, "float32")
    status, out, err = command(*words, "--seed", 1)
    assert (status, out) == (2, "") and "another seed" in err


def test_a_scheduler_gives_the_same_table(command, runs, client):
    words = ["reproduce", "effects", "--format", "json", "--batch-size", 4]

    def tasks():
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    before = tasks()
    assert command(*words, "--scheduler", client.scheduler.address)[:2] == command(*words)[:2]
    assert tasks() >= before + 2


def test_a_scheduler_that_does_not_answer(command, runs, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        status, _, err = command("reproduce", "--scheduler", f"127.0.0.1:{closed.getsockname()[1]}")
    assert status == 2 and "No Dask scheduler answers" in err


def test_workers_need_the_extra(command, runs, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    status, _, err = command("reproduce", "--workers", 2)
    assert status == 2 and "jaxcause[dask]" in err


def test_a_flag_of_another_study_is_refused(command, runs):
    status, _, err = command("reproduce", "effects", "--causes", "10,20")
    assert status == 2 and "--causes belongs to the study attribution-2" in err
