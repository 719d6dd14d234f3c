"""A path, standard input or an open file as bytes that can be read many times, decompressed."""

import bz2
import gzip
import io
import lzma
import os
import re
import shutil
import sys
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path
from typing import IO, Any

from jaxcause.errors import InputError
from jaxcause.options import listing, suggestion

_DECOMPRESSORS: dict[tuple[bytes, ...], Callable[..., Any]] = {
    (b"\x1f\x8b",): gzip.open,
    tuple(b"BZh%d1AY" % level for level in range(1, 10)): bz2.open,
    (b"\xfd7zXZ\0",): lzma.open,
}
# The statistical packages' kinds are the names of pyreadstat's functions.
_KINDS = {
    "parquet": rb"PAR1[^ -~]",
    "xls": rb"\xd0\xcf\x11\xe0",
    "dta": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "sav": rb"\$FL[23]",
    "por": rb".{40}ASCII SPSS PORT FILE",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
}
_WORKBOOK_MEMBERS = {"xl/workbook.xml": "xlsx", "xl/workbook.bin": "xlsb", "content.xml": "ods"}
WORKBOOKS = ("xls", *_WORKBOOK_MEMBERS.values())
_UNREAD = {
    b"%PDF-": "a PDF",
    b"\x89PNG": "an image",
    b"\xff\xd8\xff": "an image",
    b"ARROW1": "an Arrow file",
    b"SQLite format": "a database",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    b"\x80\x04\x95": "a pickle",
    b"\x80\x05\x95": "a pickle",
}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, NotImplementedError)


class Source:
    """Its `kind` (such as "text" or "xlsx") comes from the content, never from the name."""

    def __init__(self, source: Any) -> None:
        self._member: str | None = None
        self.path: Path | None = None
        """Where the user keeps it, unless it came from a stream."""
        self.kind = "text"
        if isinstance(source, str) and source == "-":
            self.name = "standard input"
            self._path = self._spool(getattr(sys.stdin, "buffer", sys.stdin))
        elif isinstance(source, str | os.PathLike):
            self.name = os.fsdecode(source)
            self.path = Path(os.path.expanduser(self.name))
            self._path = self._locate(self.path)
        elif hasattr(source, "read"):
            self.name = str(getattr(source, "name", "the file"))
            self._path = self._spool(source)
        else:
            raise InputError(
                f"A table is read from a path, '-' or an open file, not {type(source).__name__}."
            )
        self._stamp = self._modified()
        self._identify()

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        try:
            if self._modified() != self._stamp:
                raise InputError(f"{self.name} changed while it was being read. Try again.")
            with ExitStack() as stack:
                file: IO[bytes] = stack.enter_context(self._path.open("rb"))
                if self._member is not None:
                    archive = stack.enter_context(zipfile.ZipFile(file))
                    file = stack.enter_context(archive.open(self._member))
                start = file.read(8)
                file.seek(0)
                for magic, decompress in _DECOMPRESSORS.items():
                    if start.startswith(magic):
                        file = stack.enter_context(decompress(file))
                yield file
        except PermissionError:
            raise InputError(f"There is no permission to read {self.name}.") from None
        except _DAMAGE as error:
            raise self.damaged(error) from None

    def damaged(self, error: BaseException) -> InputError:
        return InputError(
            f"{self.name} is damaged or cut short ({str(error)[:200]}). Save or copy it again."
        )

    def require(self, module: str) -> Any:
        """Import what this kind of file needs."""
        try:
            return import_module(module)
        except ImportError:
            raise InputError(
                f"Reading {self.name} needs {module.split('.')[0]}. "
                "Install it with: pip install 'jaxcause[files]'"
            ) from None

    def _modified(self) -> tuple[int, int]:
        status = self._path.stat()
        return status.st_size, status.st_mtime_ns

    def _locate(self, path: Path) -> Path:
        if os.path.isdir(path):
            raise InputError(f"{self.name} is a folder. Name a file in it.")
        if os.path.isfile(path):
            return path.absolute()
        if not os.path.exists(path):
            is_listable = os.path.isdir(path.parent) and os.access(path.parent, os.R_OK)
            hint = suggestion(path.name, os.listdir(path.parent) if is_listable else [])
            hint = " Download it first." if "://" in self.name else hint
            raise InputError(f"There is no file {self.name[:200]!r}.{hint}")
        with path.open("rb") as pipe:
            return self._spool(pipe)

    def _spool(self, stream: Any) -> Path:
        """Copy what can be read only once to a file that lasts as long as this object."""
        descriptor, name = tempfile.mkstemp(prefix="jaxcause-")
        weakref.finalize(self, Path(name).unlink, missing_ok=True)
        with os.fdopen(descriptor, "wb") as file:
            if isinstance(stream.read(0), str):
                with io.TextIOWrapper(file, "utf-8", errors="replace", newline="") as text:
                    shutil.copyfileobj(stream, text)
            else:
                shutil.copyfileobj(stream, file)
        return Path(name)

    def _identify(self) -> None:
        with self.open() as file:
            start = file.read(64)
            is_archive = start.startswith(b"PK\x03\x04")
            members = self._members(file) if is_archive else []
        kinds = [kind for member, kind in _WORKBOOK_MEMBERS.items() if member in members]
        kinds += [kind for kind, magic in _KINDS.items() if re.match(magic, start, re.DOTALL)]
        if kinds:
            self.kind = kinds[0]
        elif is_archive:
            if len(members) != 1 or self._member is not None:
                raise InputError(
                    f"{self.name} is an archive of {listing(members, 5) or 'nothing'}. "
                    "Unpack the table, or save it as CSV or xlsx."
                )
            self._member = members[0]
            self._identify()
        for magic, what in _UNREAD.items():
            if start.startswith(magic):
                raise InputError(f"{self.name} is {what}. Save the table as CSV, xlsx or Parquet.")

    def _members(self, file: IO[bytes]) -> list[str]:
        try:
            with zipfile.ZipFile(file) as archive:
                entries = archive.infolist()
        except ValueError as error:
            raise self.damaged(error) from None
        if any(entry.flag_bits & 1 for entry in entries):
            raise InputError(f"{self.name} has a password. Unpack the table first.")
        names = (entry.filename for entry in entries)
        return [name for name in names if not name.endswith("/") and "__MACOSX" not in name]
