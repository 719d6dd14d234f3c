"""Requests past the stated limits are refused at once, in a process with little memory or time."""

import subprocess
import sys

import pytest

SCRIPT = """
import resource

resource.setrlimit(resource.RLIMIT_DATA, (4 * 2**30,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))

import numpy as np
import pandas as pd
import jaxcause as jc

rows = 200_000
random = np.random.default_rng(0)
data = pd.DataFrame({"x": random.laplace(size=rows), "y": random.laplace(size=rows)})
data["arm"], data["event"] = np.arange(rows) % 2, (data["y"] > 0).astype(int)
data["id"] = data.index.map("u{}".format)
for name, levels in {"a": 901, "b": 907, "c": 911}.items():
    data[name] = (data.index % levels).map("v{}".format)
wide = pd.DataFrame(random.integers(0, 2, (50, 3000))).add_prefix("c")
change = {"sample": "arm", "outcome": "y"}
fine = np.linspace(0, 0.9, 300)

requests = [
    lambda: jc.attribute_change(data, causes=["id"], **change),
    lambda: jc.attribute_change(data, causes=["a", "b", "c"], **change),
    lambda: jc.attribute_change(data, causes=["x"], bootstrap=10**9, **change),
    lambda: jc.attribute_change(wide, sample="c0", outcome="c1", causes=list(wide)[2:]),
    lambda: jc.fit_effects("y ~ arm * id", data, "arm"),
    lambda: jc.fit_effects("y ~ arm * a * b * c", data, "arm"),
    lambda: jc.infer_direction(data[:100], "x", "y", cs=fine, rhos=fine),
    lambda: jc.infer_direction(data[:100], "x", "y", draws=10**9),
    lambda: jc.infer_directions(wide),
    lambda: jc.fit_ecological(wide, rows=list(wide)[:1500], columns=list(wide)[1500:]),
    lambda: jc.fit_noisy_or(data, outcome="event", causes=["id"]),
    lambda: jc.fit_noisy_or(wide, outcome="c0", causes=list(wide)[1:]),
    lambda: jc.simulate(lambda key, s: {}, 10, scenarios=dict.fromkeys("abcd", range(1000))),
]
for number, request in enumerate(requests):
    try:
        request()
    except jc.InputError as error:
        print(number, error)
    else:
        raise SystemExit(f"Request {number} was not refused.")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_oversized_requests_are_refused_before_allocating():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    print(done.stdout)
    assert done.returncode == 0, done.stderr
    assert len(done.stdout.splitlines()) == 13
