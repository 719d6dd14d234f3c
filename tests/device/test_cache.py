"""The cache's folder holds code, so it is private or unused. An address is JAX's business."""

import os
import socket
import sys
from pathlib import Path

import jax
import pytest

import jaxcause as jc
from jaxcause import cache
from jaxcause.core.device import compiling

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")


@pytest.fixture(autouse=True)
def restored(tmp_path, monkeypatch):
    """Nothing is compiled in these tests, so no cache is opened."""
    monkeypatch.chdir(tmp_path)
    folder, mask = jax.config.jax_compilation_cache_dir, os.umask(0o002)
    seconds = jax.config.jax_persistent_cache_min_compile_time_secs
    yield
    os.umask(mask)
    cache._use(folder, None)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", seconds)


@pytest.mark.parametrize("given_as", [str, Path, "setting"])
@pytest.mark.parametrize("address", ["file://{}/far", "gs://bucket/folder"])
def test_an_address_is_handed_on_whole(tmp_path, monkeypatch, given_as, address):
    for way_out in ("socket", "getaddrinfo"):
        monkeypatch.setattr(socket, way_out, lambda *_, **__: pytest.fail("Nothing may connect."))
    address = address.format(tmp_path)
    if given_as == "setting":
        jax.config.update("jax_compilation_cache_dir", address)
    assert jc.enable_compilation_cache(None if given_as == "setting" else given_as(address))
    assert jax.config.jax_compilation_cache_dir == address
    assert compiling._store is None and not list(tmp_path.iterdir())


def test_new_folders_are_private_and_found_from_anywhere(tmp_path):
    folder = jc.enable_compilation_cache("outer/inner")
    assert jax.config.jax_compilation_cache_dir == str(tmp_path / "outer/inner")
    assert [each.stat().st_mode & 0o777 for each in (folder, folder.parent)] == [0o700] * 2


@pytest.mark.parametrize(
    ("folder_mode", "entry_mode", "is_used"),
    [
        (0o775, 0o600, False),
        (0o1777, 0o600, False),
        (0o755, 0o664, False),
        (0o755, 0o644, True),
        (0o700, 0o664, True),
    ],
)
def test_a_folder_that_others_may_write_to_is_not_used(tmp_path, folder_mode, entry_mode, is_used):
    (tmp_path / "jit_f-0-cache").touch(entry_mode)
    tmp_path.chmod(folder_mode)
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    if is_used:
        jc.enable_compilation_cache()
    else:
        with pytest.warns(jc.JaxcauseWarning, match="other users may write"):
            jc.enable_compilation_cache()
    assert (compiling._store is not None) == bool(jax.config.jax_compilation_cache_dir) == is_used
