"""Parsing the command line, and turning errors and warnings into plain messages."""

import argparse
import atexit
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any

from jaxcause import __version__
from jaxcause.cache import enable_compilation_cache
from jaxcause.cli.reading import reading_hint
from jaxcause.errors import InputError, JaxcauseWarning

_COMMAND_MODULES = (
    "attribution",
    "effects",
    "direction",
    "ecological",
    "noisy_or",
    "reproduce",
    "devices",
    "bmlingam",
)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxcause", description="Five published causal methods on one JAX engine."
    )
    parser.add_argument("--version", action="version", version=f"jaxcause {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in _COMMAND_MODULES:
        import_module(f"jaxcause.cli.{module}").register(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. The exit status is 0, or 2 for bad input, or 130 after Ctrl-C."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # What a terminal cannot show becomes an escape.
            stream.reconfigure(errors="backslashreplace")
    args = build_parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", JaxcauseWarning)
            warnings.showwarning = _show_warning
            if argv is None:  # The process is ours, so its settings are too.
                _prepare_process()
            args.run(args)
            sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (InputError, OSError) as error:
        print(f"jaxcause: error: {error}{reading_hint(args, str(error))}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("jaxcause: interrupted", file=sys.stderr)
        return 130
    return 0


def _prepare_process() -> None:
    os.environ["MPLBACKEND"] = "agg"
    # Importing makes a million lasting objects. Searching them for garbage again and again, and
    # once more on the way out, is a quarter of a short command.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    with suppress(OSError, RuntimeError):  # Without a writable home we only compile again.
        enable_compilation_cache()


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"jaxcause: warning: {message}", file=sys.stderr)
