"""Another checkout of jaxcause, in a process of its own, timed on this checkout's works."""

import os
import pickle
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any


def environment(checkout: Path) -> dict[str, str]:
    """For a process that is to import that checkout's jaxcause."""
    return os.environ | {"PYTHONPATH": str(checkout)}


class Checkout:
    """Each call runs `run(make(size))` there, and gives the seconds that `run` took."""

    def __init__(
        self, folder: Path, make: Callable[[int], Any], run: Callable[[Any], Any], size: int
    ) -> None:
        import cloudpickle

        # By value, so that a work needs only those names that it uses itself.
        cloudpickle.register_pickle_by_value(sys.modules["bench"])
        self._request = cloudpickle.dumps((make, run, size))
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-W", "ignore", __file__],
            env=environment(folder),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )

    def __call__(self) -> float | None:
        """None if that checkout cannot do the work."""
        request, self._request = self._request, None
        try:
            pickle.dump(request, self._process.stdin)
            self._process.stdin.flush()
            return pickle.load(self._process.stdout)
        except (BrokenPipeError, EOFError):
            return None

    def close(self) -> None:
        self._process.communicate()


def _serve() -> None:
    replies = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(2, 1)  # What a work prints is no reply.
    import jax

    import jaxcause

    assert Path(jaxcause.__file__).parents[1] == Path(os.environ["PYTHONPATH"])
    for name in jaxcause.__all__:
        getattr(jaxcause, name)
    while sys.stdin.buffer.peek(1):
        try:
            if (request := pickle.load(sys.stdin.buffer)) is not None:
                make, run, size = pickle.loads(request)
                data = make(size)
            began = time.perf_counter()
            jax.block_until_ready(run(data))
            pickle.dump(time.perf_counter() - began, replies)
        except Exception as error:
            print(f"The other checkout cannot do this work: {error!r}", file=sys.stderr)
            pickle.dump(None, replies)


if __name__ == "__main__":
    _serve()
