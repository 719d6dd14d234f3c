"""`jaxcause devices`: what a simulation would run on, and whether it gives the CPU's answers."""

import argparse
import sys
from importlib.util import find_spec

from jaxcause.cli.common import Commands, add_command, add_format_argument, emit
from jaxcause.errors import InputError

_NO_GPU = "JAX sees no GPU. For an NVIDIA card: pip install 'jaxcause[cuda]'"


def register(commands: Commands) -> None:
    parser = add_command(commands, "devices", "Show the hardware that will be used.", run)
    parser.add_argument(
        "--check",
        action="store_true",
        help="run every family and a simulation on the accelerator and the CPU, and compare them",
    )
    parser.add_argument("--precision", choices=("float64", "float32"), help="of --check (float64)")
    add_format_argument(parser)


def run(args: argparse.Namespace) -> None:
    if args.precision and not args.check:
        raise InputError("--precision belongs to --check.")
    (_check if args.check else _describe)(args)


def _check(args: argparse.Namespace) -> None:
    import jax

    from jaxcause.core.device import hardware
    from jaxcause.options import counted
    from jaxcause.results import Summary
    from jaxcause.studies.device_check import TOLERANCE, compare_devices

    try:
        cpu = jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        raise InputError(
            "JAX may not use the CPU. Add it to JAX_PLATFORMS, as in cuda,cpu."
        ) from None
    accelerator = None if hardware.is_cpu() else hardware.local_devices()[0]
    precision = args.precision or "float64"
    print("Compiling and timing each work. This takes a minute or two.", file=sys.stderr)
    table = compare_devices(cpu, accelerator, precision)

    names = counted(hardware.core_count(), "CPU core")
    footer = ["Times are in seconds. A first call compiles, unless the cache has its program."]
    if accelerator is None:
        footer.append(f"There is nothing to compare the CPU with. {_NO_GPU}")
    else:
        names = f"{accelerator.device_kind} and {names}"
        footer.append(f"The difference is in standard errors, and may be up to {TOLERANCE}.")
    title = f"JAX {jax.__version__} in {precision}, on {names}."
    emit(args, table, Summary(title, table=table.dropna(axis=1), footer=footer).to_text())
    if failed := list(table.index[~table["is_sound"]]):
        sys.exit(f"jaxcause: error: Answers are missing or disagree for {'; '.join(failed)}.")


def _describe(args: argparse.Namespace) -> None:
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
        footer.append(_NO_GPU)
    if find_spec("distributed") is None:
        footer.append("For --workers and --scheduler: pip install 'jaxcause[dask]'")
    cores = counted(hardware.core_count(), "CPU core")
    title = f"JAX {jax.__version__} has {counted(len(devices), 'device')} and {cores}."
    emit(args, table, Summary(title, table=shown, footer=footer).to_text())
