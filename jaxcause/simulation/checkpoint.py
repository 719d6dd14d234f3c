"""A folder of finished batches, from which a run resumes. docs/simulation.md gives the format."""

import contextlib
import io
import json
import os
import re
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcause.errors import InputError
from jaxcause.simulation.batches import Batch, Job
from jaxcause.simulation.identity import describe
from jaxcause.simulation.outputs import flatten

FORMAT = "jaxcause-simulation"
VERSION = 1
MANIFEST = "manifest.json"
_BATCH_FILE = re.compile(r"(\d+)_(\d+)-(\d+)\.npz")
# What must match, and its name in a refusal. Earlier ones explain a difference in later ones.
_IDENTITY = {
    "seed": "seed",
    "precision": "precision",
    "common_draws": "common_draws setting",
    "scenarios": "scenario grid",
    "outputs": "experiment",
    "programs": "experiment",
}


class Checkpoint:
    """Reads and writes the batches of one job, and refuses a folder that belongs to another."""

    def __init__(self, folder: Path, job: Job) -> None:
        self.folder = folder
        self._outputs = flatten(job.programs[0].outputs)
        manifest = _manifest(job)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._stored = self._list()
            if (folder / MANIFEST).exists():
                self._check(manifest)
            elif self._stored:
                raise InputError(
                    f"The checkpoint folder {folder} holds batches but no {MANIFEST}, so their "
                    "origin is unknown. Use a new folder."
                )
            else:
                _write_atomically(folder / MANIFEST, json.dumps(manifest, indent=1).encode())
        except OSError as error:
            raise InputError(
                f"The checkpoint folder {folder} cannot be used: {error.strerror}. Choose another."
            ) from error

    def restore(self, scenario: int, first: int, stop: int) -> Iterator[tuple[Batch, list[Any]]]:
        """The stored parts of a range of replicates, in order and without overlap."""
        for batch, path in self._stored.get(scenario, []):
            wanted = Batch(scenario, max(first, batch.first), min(stop, batch.stop))
            if wanted.size > 0 and (outputs := self._load(batch, path)) is not None:
                rows = slice(wanted.first - batch.first, wanted.stop - batch.first)
                yield wanted, [array[rows] for array in outputs]
                first = wanted.stop

    def save(self, batch: Batch, outputs: list[np.ndarray]) -> None:
        arrays: dict[str, Any] = {f"output_{index}": array for index, array in enumerate(outputs)}
        content = io.BytesIO()
        np.savez(content, **arrays)
        path = self.folder / f"{batch.scenario}_{batch.first:010}-{batch.stop:010}.npz"
        try:
            _write_atomically(path, content.getvalue())
        except OSError as error:
            raise OSError(
                error.errno,
                f"Could not write to the checkpoint folder {self.folder}: {error.strerror}. "
                "The batches already there are safe. Fix that and run again to resume",
            ) from error

    def _list(self) -> dict[int, list[tuple[Batch, Path]]]:
        matches = ((_BATCH_FILE.fullmatch(path.name), path) for path in self.folder.iterdir())
        stored: dict[int, list[tuple[Batch, Path]]] = {}
        for batch, path in sorted((Batch(*map(int, m.groups())), path) for m, path in matches if m):
            stored.setdefault(batch.scenario, []).append((batch, path))
        return stored

    def _load(self, batch: Batch, path: Path) -> list[np.ndarray] | None:
        """A batch's arrays, or None for a torn file, which is then removed."""
        with contextlib.suppress(*_DAMAGE), zipfile.ZipFile(path) as archive:
            # Reading a whole member verifies its CRC-32.
            arrays = [
                np.load(io.BytesIO(archive.read(f"output_{index}.npy")), allow_pickle=False)
                for index in range(len(self._outputs))
            ]
            expected = [((batch.size, *out.shape), out.dtype) for out in self._outputs.values()]
            if [(array.shape, array.dtype) for array in arrays] == expected:
                return arrays
        with contextlib.suppress(OSError):
            path.unlink()
        return None

    def _check(self, wanted: dict[str, Any]) -> None:
        path = self.folder / MANIFEST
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
        for field, label in _IDENTITY.items():
            if found.get(field) == wanted[field]:
                continue
            detail = ""
            if not isinstance(wanted[field], list):
                detail = f" ({found.get(field)}, not {wanted[field]})"
            elif field == "programs" and found.get("jax") != wanted["jax"]:
                detail = f" or JAX version ({found.get('jax')}, not {wanted['jax']})"
            raise InputError(
                f"The checkpoint folder {self.folder} was written with another {label}{detail}. "
                "Go back to those settings to resume it, or use a new folder."
            )


_DAMAGE = (zipfile.BadZipFile, OSError, EOFError, KeyError, ValueError, RuntimeError)


def _manifest(job: Job) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "version": VERSION,
        "jax": jax.__version__,
        "seed": job.seed,
        "precision": job.precision,
        "common_draws": job.common_draws,
        "scenarios": [describe(scenario.fields) for scenario in job.scenarios],
        "outputs": [
            {"name": name, "shape": list(output.shape), "dtype": output.dtype.name}
            for name, output in flatten(job.programs[0].outputs).items()
        ],
        "programs": list(dict.fromkeys(program.fingerprint for program in job.programs)),
    }


def _write_atomically(path: Path, content: bytes) -> None:
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
