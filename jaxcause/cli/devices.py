"""`jaxcause devices`: what a simulation would run on."""

import argparse
from importlib.util import find_spec

from jaxcause.cli.common import Commands, add_command, add_format_argument, emit


def register(commands: Commands) -> None:
    parser = add_command(commands, "devices", "Show the hardware that will be used.", run)
    add_format_argument(parser)


def run(args: argparse.Namespace) -> None:
    import jax
    import pandas as pd

    from jaxcause.core.device import hardware, sizes
    from jaxcause.options import counted
    from jaxcause.results import Summary
    from jaxcause.simulation.memory import format_bytes

    devices, threads = hardware.local_devices(), sizes.step_threads()
    table = pd.DataFrame(
        {
            "platform": [device.platform for device in devices],
            "kind": [device.device_kind for device in devices],
            "threads": threads,
            "budget_bytes": sizes.step_memory(),
        },
        index=pd.Index([device.id for device in devices], name="device"),
    )
    shown = table[["platform", "kind"]].assign(budget=table["budget_bytes"].map(format_bytes))
    spread = f", each spread over all {len(devices)} devices" if len(devices) > 1 else ""
    footer = [
        f"Simulations run on {counted(threads, 'thread')}, a batch on each{spread}, in float64 "
        "unless float32 is asked for. Single fits use the first device."
    ]
    if devices[0].platform == "cpu":
        footer.append("JAX sees no GPU. For an NVIDIA card: pip install 'jaxcause[cuda]'")
    if find_spec("distributed") is None:
        footer.append("For --workers and --scheduler: pip install 'jaxcause[dask]'")
    cores = counted(hardware.core_count(), "CPU core")
    title = f"JAX {jax.__version__} has {counted(len(devices), 'device')} and {cores}."
    emit(args, table, Summary(title, table=shown, footer=footer).to_text())
