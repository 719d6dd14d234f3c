"""New processes: to a first answer with no cache, and a command that is repeated."""

import compileall
import io
import os
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import jaxcause
from bench import attribution, effects
from bench.comparison import Measured

_ROUNDS = 5
_IMPORTS = "imports"
_OPENING = "import pandas\ndata = pandas.read_pickle('data.pickle')\n"

# Each script leaves in `answer` what should be the same for all.
_ATTRIBUTION = {
    "jaxcause": """import jaxcause as jc
answer = jc.attribute_change(*data, outcome="y", causes=["x00", "x01"], regressor="linear",
    classifier="linear").to_frame()["estimate"].iloc[0]""",
    "DoWhy": """import networkx; from dowhy import gcm; from dowhy.gcm.shapley import ShapleyConfig
gcm.config.disable_progress_bars()
model = gcm.ProbabilisticCausalModel(networkx.path_graph(list(data[0]), networkx.DiGraph))
answer = gcm.distribution_change_robust(model, *data, "y",
    shapley_config=ShapleyConfig(n_jobs=1))["x00"]""",
}
_EFFECTS = {
    "jaxcause": f"""import jaxcause as jc
model = jc.fit_effects({effects.FORMULA!r}, data, treatment="arm")
model.effect(by="segment")
answer = model.coefficients()["estimate"]["x1"]""",
    "statsmodels, marginaleffects": f"""import marginaleffects, statsmodels.formula.api as smf
fit = smf.ols({effects.FORMULA!r}, data).fit(cov_type="HC1")
marginaleffects.avg_comparisons(fit, variables="arm", by="segment")
answer = fit.params["x1"]""",
    "pyfixest, the fit alone": f"""import pyfixest
answer = pyfixest.feols({effects.FORMULA!r}, data, vcov="HC1").coef()["x1"]""",
}
_COMMANDS = (
    "attribute small.csv --sample new --outcome y --causes x,z",
    "effects small.csv --formula 'y ~ arm * x' --treatment arm",
    "direction small.csv --x1 x --x2 y",
    "ecological small.csv --rows urban,rural --columns pro,anti",
    "noisy-or small.csv --outcome event --causes a,b",
)


def measure() -> Iterator[Measured]:
    compileall.compile_dir(Path(jaxcause.__file__).parent, quiet=1)  # As pip does for the peers.
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # The folds differ, so attribution agrees only to a fraction of its error, 0.03.
        yield _first_answer("attribution", folder, attribution.chain(2, 1000), _ATTRIBUTION, 0.01)
        yield _first_answer("effects", folder, effects.experiment(10_000), _EFFECTS, 1e-9)
        yield from _repeated_commands(folder)


def _first_answer(
    family: str, folder: Path, data: object, scripts: dict[str, str], tolerance: float
) -> Measured:
    pd.to_pickle(data, folder / "data.pickle")
    scripts = {**scripts, _IMPORTS: "import jax; answer = 0"}
    rounds = [
        {name: _until_answer(script, folder) for name, script in scripts.items()}
        for _ in range(_ROUNDS)
    ]
    seconds = {name: statistics.median(each[name][0] for each in rounds) for name in scripts}
    ours, floor = seconds.pop("jaxcause"), seconds.pop(_IMPORTS)
    for peer in seconds:
        np.testing.assert_allclose(rounds[0][peer][1], rounds[0]["jaxcause"][1], atol=tolerance)
    peers = [(peer, time_taken, 1.0) for peer, time_taken in seconds.items()]
    return Measured(f"New process, {family}", first=ours, floor=(_IMPORTS, floor), peers=peers)


def _until_answer(script: str, folder: Path) -> tuple[float, float]:
    words = [sys.executable, "-W", "ignore", "-c", f"{_OPENING}{script}\nprint(answer, flush=True)"]
    began = time.perf_counter()
    with subprocess.Popen(words, cwd=folder, stdout=subprocess.PIPE, text=True) as process:
        answer = float(process.stdout.readline())
        return time.perf_counter() - began, answer


def _repeated_commands(folder: Path) -> Iterator[Measured]:
    _small_table().to_csv(folder / "small.csv", index=False)
    cache = {"JAX_ENABLE_COMPILATION_CACHE": "true", "JAX_COMPILATION_CACHE_DIR": str(folder)}

    def run(*words: str) -> tuple[float, bytes]:
        began = time.perf_counter()
        output = subprocess.check_output(
            [sys.executable, *words], cwd=folder, env=os.environ | cache
        )
        return time.perf_counter() - began, output

    for command in _COMMANDS:
        words = ["-m", "jaxcause", *shlex.split(command), "--format", "csv"]
        first, output = run(*words)
        rounds = [(run(*words), run("-c", "import jax, pandas")) for _ in range(_ROUNDS)]
        assert len(pd.read_csv(io.BytesIO(output))) > 0
        assert all(again == output for (_, again), _ in rounds), "A stored program disagrees."
        warm, floor = (statistics.median(s for s, _ in side) for side in zip(*rounds, strict=True))
        yield Measured(
            f"Command `{words[2]}`, 100 rows",
            first,
            warm,
            floor=(_IMPORTS, floor),
            targets=[("floor + 1 s", warm <= floor + 1)],
        )


def _small_table(rows: int = 100) -> pd.DataFrame:
    random = np.random.default_rng(0)
    new, arm, a, b = random.integers(0, 2, (4, rows))
    x, z, noise = random.laplace(size=(3, rows))
    urban, rural = random.integers(50, 500, (2, rows))
    pro = random.binomial(urban, 0.3) + random.binomial(rural, 0.7)
    event = random.random(rows) > 0.9 * 0.7**a * 0.5**b
    return pd.DataFrame(
        {"new": new, "arm": arm, "x": x, "z": z, "y": x + noise, "a": a, "b": b, "event": event}
        | {"urban": urban, "rural": rural, "pro": pro, "anti": urban + rural - pro}
    )
