"""Reading a checkpoint folder, which needs neither its experiment nor the release that wrote it."""

import contextlib
import io
import json
import os
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcause.cache import as_address
from jaxcause.errors import InputError, Notes
from jaxcause.simulation.batches import Batch
from jaxcause.simulation.outputs import element_names

FORMAT = "jaxcause-simulation"
VERSION = 1
MANIFEST = "manifest.json"
_BATCH_FILE = re.compile(r"(\d+)_(\d+)-(\d+)\.npz")
_DAMAGE = (zipfile.BadZipFile, OSError, EOFError, KeyError, ValueError, RuntimeError)


def read_checkpoint(folder: str | os.PathLike[str]) -> pd.DataFrame:
    """Every replicate that a checkpoint holds, with a column for each number it returned.

    The index is the scenario's position and the replicate's number. `attrs["manifest"]` has the
    seed, the scenarios and the outputs' shapes. The folder is not changed.
    """
    path = local_folder(folder)
    if not (path / MANIFEST).is_file():
        inner = sorted(str(found.parent) for found in path.glob(f"*/{MANIFEST}"))
        hint = f" Name one of the runs inside it: {', '.join(inner)}." if inner else ""
        raise InputError(f"{path} is no checkpoint folder, since it has no {MANIFEST}.{hint}")
    manifest = load_manifest(path)
    tables = []
    for files in list_batches(path).values():
        for batch, file in files:
            if (arrays := load_batch(file, batch, manifest["outputs"])) is None:
                Notes().warn(f"Left out {file}, which is damaged. A rerun computes it again.")
            else:
                tables.append(_table(batch, arrays, manifest["outputs"]))
    if not tables:
        raise InputError(f"The checkpoint folder {path} holds no finished batch.")
    table = pd.concat(tables)
    table = table[~table.index.duplicated()]
    table.attrs["manifest"] = manifest
    return table


def local_folder(folder: str | os.PathLike[str]) -> Path:
    """An address would become a folder named `gs:`, and be lost with the machine."""
    if address := as_address(folder):
        raise InputError(
            f"{address} is an address, and a folder is needed. Name a local one, or the place "
            "where that storage is mounted."
        )
    return Path(folder).expanduser()


def _table(batch: Batch, arrays: list[np.ndarray], outputs: list[dict[str, Any]]) -> pd.DataFrame:
    columns: dict[str, np.ndarray] = {}
    for output, array in zip(outputs, arrays, strict=True):
        labels = element_names(output["name"], array.shape[1:])
        columns |= dict(zip(labels, array.reshape(batch.size, len(labels)).T, strict=True))
    levels = [[batch.scenario], range(batch.first, batch.stop)]
    return pd.DataFrame(
        columns, pd.MultiIndex.from_product(levels, names=["scenario", "replicate"])
    )


def load_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    try:
        found = json.loads(path.read_bytes())
    except ValueError:
        found = None
    if not isinstance(found, dict) or found.get("format") != FORMAT:
        raise InputError(f"{path} is not the manifest of a simulation. Use a new folder.")
    if found.get("version") != VERSION:
        raise InputError(
            f"{path} has format version {found.get('version')}, and this jaxcause reads "
            f"version {VERSION}. Upgrade jaxcause, or use a new folder."
        )
    return found


def list_batches(folder: Path) -> dict[int, list[tuple[Batch, Path]]]:
    """Each scenario's batch files, in order."""
    matches = ((_BATCH_FILE.fullmatch(path.name), path) for path in folder.iterdir())
    stored: dict[int, list[tuple[Batch, Path]]] = {}
    for batch, path in sorted((Batch(*map(int, m.groups())), path) for m, path in matches if m):
        stored.setdefault(batch.scenario, []).append((batch, path))
    return stored


def load_batch(path: Path, batch: Batch, outputs: list[dict[str, Any]]) -> list[np.ndarray] | None:
    """A batch's arrays, or None if the file is torn."""
    with contextlib.suppress(*_DAMAGE), zipfile.ZipFile(path) as archive:
        # Reading a whole member verifies its CRC-32.
        arrays = [
            np.load(io.BytesIO(archive.read(f"output_{index}.npy")), allow_pickle=False)
            for index in range(len(outputs))
        ]
        expected = [((batch.size, *output["shape"]), output["dtype"]) for output in outputs]
        if [(array.shape, array.dtype.name) for array in arrays] == expected:
            return arrays
    return None
