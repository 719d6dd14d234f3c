import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcause as jc
from jaxcause.simulation import memory, replicate_key
from jaxcause.simulation.program import Program
from jaxcause.simulation.scenarios import expand
from tests.checks import count_compilations
from tests.simulation.experiments import least_squares, sample_mean, shifted_mean

GRID = {"effect": [0, 0.5], "rows": [10, 20]}
ROUNDING = {"rtol": 1e-11, "atol": 1e-13}


def test_a_replicate_is_the_experiment_at_its_own_key(x64):
    run = jc.simulate(least_squares, 5, seed=3)
    key = jax.random.fold_in(jax.random.key(3), 4)
    assert key == replicate_key(4, seed=3)
    for name, expected in jax.jit(least_squares)(key).items():
        assert_allclose(run.values[name][4], expected, **ROUNDING)
    assert list(run.values) == ["slopes", "halvings"]


def test_batch_size_changes_neither_the_count_nor_the_numbers():
    small, large = (jc.simulate(sample_mean, 100_003, batch_size=size) for size in (256, 1000))
    assert small.values["first"].shape == (100_003, 2)
    assert len(np.unique(small.values["mean"])) == 100_003
    assert_allclose(small.values["mean"], large.values["mean"], **ROUNDING)


def test_slices_and_single_replicates_equal_one_run():
    whole = jc.simulate(sample_mean, 1000).to_frame()
    parts = [jc.simulate(sample_mean, 400), jc.simulate(sample_mean, 600, start=400, threads=1)]
    pd.testing.assert_frame_equal(pd.concat(part.to_frame() for part in parts), whole, rtol=1e-11)
    alone = jc.simulate(sample_mean, 1, start=617).to_frame()
    pd.testing.assert_frame_equal(alone, whole.loc[[617]], rtol=1e-11)
    assert not np.allclose(jc.simulate(sample_mean, 1000, seed=1).values["mean"], whole["mean"])


def test_a_scenario_draws_the_same_alone_and_anywhere_in_a_grid(x64):
    grid = jc.simulate(shifted_mean, 8, scenarios=GRID, static=["rows"])
    assert grid.scenarios.to_numpy().tolist() == [[0, 10], [0, 20], [0.5, 10], [0.5, 20]]
    scenario = {"rows": 20, "effect": 0.0}
    for scenarios in ([scenario], pd.DataFrame([scenario])):
        alone = jc.simulate(shifted_mean, 8, scenarios=scenarios, static="rows")
        assert_allclose(alone.values["estimate"][:, 0], grid.values["estimate"][:, 1], **ROUNDING)
    by_hand = shifted_mean(replicate_key(5, scenario=scenario), scenario)
    assert grid.to_frame().loc[(0, 20, 5), "estimate"] == pytest.approx(by_hand["estimate"])


def test_scenarios_share_draws_only_when_asked():
    def gaps(**options):
        values = jc.simulate(shifted_mean, 8, scenarios=GRID, static=["rows"], **options).values
        return values["estimate"][:, 2] - values["estimate"][:, 0]

    assert_allclose(gaps(common_draws=True), 0.5)
    assert gaps().std() > 0.1


def test_fifty_effect_sizes_compile_once():
    def study(effect, seed=0):
        scenarios = [{"effect": effect, "rows": 10}]
        experiment = functools.partial(shifted_mean)
        return jc.simulate(experiment, 64, scenarios=scenarios, static=["rows"], seed=seed)

    study(0.5)
    with count_compilations() as compiled:
        means = [study(effect + 0.5, effect).values["estimate"].mean() for effect in range(50)]
    assert compiled == []
    assert_allclose(means, np.arange(50) + 0.5, atol=0.2)


def test_a_grid_of_numbers_is_traced_once():
    traces = []

    def experiment(key, effect):
        traces.append(None)
        return {"effect": effect}

    run = jc.simulate(experiment, 3, scenarios=[0, 0.5, 2])
    assert len(traces) == 1
    assert_array_equal(run.values["effect"], [[0, 0.5, 2]] * 3)


@pytest.mark.parametrize(
    "use",
    [
        lambda n: jnp.ones(n).sum(),
        lambda n: jnp.ones(9)[:n].sum(),
        lambda n: sum(1.0 for _ in range(n)),
        lambda n: 2.0 if n < 3 else 3.0,
        lambda n: {2: 2.0, 3: 3.0}[n],
    ],
)
def test_a_field_that_sets_a_shape_is_compiled_in_unasked(use):
    def experiment(key, scenario):
        assert isinstance(scenario["shift"], jax.Array)
        return {"value": use(scenario["n"]) + scenario["shift"]}

    run = jc.simulate(experiment, 1, scenarios={"n": [2, 3], "shift": [0, 0.5]})
    assert_array_equal(run.values["value"], [[2, 2.5, 3, 3.5]])


def test_a_mistake_in_the_experiment_is_raised_as_it_is():
    with pytest.raises(TypeError, match="incompatible shapes"):
        jc.simulate(lambda key, n: {"x": jnp.ones(2) + jnp.ones(3)}, 1, scenarios=[1, 2])


def test_text_and_arrays_in_scenarios():
    def experiment(key, scenario):
        return {"value": getattr(jnp, scenario["how"])(scenario["x"])}

    run = jc.simulate(experiment, 2, scenarios={"how": ["min", "sum"], "x": [[1, 2], [3, 4.5]]})
    assert run.summary()["mean"].tolist() == [1, 3, 3, 7.5]


def test_a_changed_outer_variable_is_not_served_from_the_cache():
    shift = 1.0

    def helper():
        return shift

    def experiment(key):
        return {"value": helper()}

    assert jc.simulate(experiment, 1).values["value"] == 1
    shift = 2.0
    assert jc.simulate(experiment, 1).values["value"] == 2


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("is_x64", [False, True])
def test_precision_is_the_choice_whatever_the_callers_setting(precision, is_x64):
    with jax.enable_x64(is_x64):
        assert jc.simulate(sample_mean, 4, precision=precision).values["mean"].dtype == precision
        assert jax.config.jax_enable_x64 == is_x64
    assert not jax.config.jax_enable_x64


def test_the_width_shrinks_until_the_compiled_program_fits():
    def experiment(key):
        # Many arrays alive at once, which the guess from the largest one cannot see.
        arrays = [jnp.sort(jax.random.uniform(key, (500,)) + shift) for shift in range(6)]
        return {"value": functools.reduce(jnp.multiply, arrays)[::50]}

    program = Program(experiment, *expand(None), "float64")
    budget = 200_000
    assert program.bytes_needed(program.preferred_width(budget)) > budget
    width = program.fitting_width(256, budget)
    assert budget / 4 < program.bytes_needed(width) <= budget
    with pytest.raises(jc.InputError, match=r"One replicate needs .* Raise memory"):
        jc.simulate(experiment, 4, memory="1kB")


def test_sizes_of_memory():
    sizes = [memory.parse_bytes(size) for size in ("2GB", "1.5 GiB", "500m", 1e6, 12)]
    assert sizes == [2 * 10**9, 3 * 2**29, 5 * 10**8, 10**6, 12]


def test_progress_goes_to_standard_error(capsys):
    jc.simulate(sample_mean, 4, progress=True, name="pilot")
    out, err = capsys.readouterr()
    assert out == "" and "pilot" in err and "4/4" in err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicates": 0}, "replicates must be a whole number"),
        ({"start": -1}, "start must be"),
        ({"start": 2**32 - 2}, "replicates must be .* to 2,"),
        ({"batch_size": 0}, "batch_size must be"),
        ({"precision": "float16"}, "precision must be one of"),
        ({"memory": "lots"}, "such as '2GB'"),
        ({"client": "tcp://127.0.0.1:1"}, "Pass a distributed.Client"),
        ({"experiment": lambda key: 1.0}, "Return a dict of arrays"),
        ({"experiment": lambda key: {"method": "ols"}}, "'method' is not an array"),
        ({"experiment": lambda key: {"a_b": 1, "a": {"b": 2}}}, "both named 'a_b'"),
        ({"experiment": lambda key: {"x": jnp.ones(10**5)}, "replicates": 10**9}, "keep_values"),
        ({"experiment": shifted_mean}, "experiment\\(key\\)"),
        ({"scenarios": [1, 2]}, "experiment\\(key, scenario\\)"),
        ({"scenarios": []}, "scenarios is empty"),
        ({"scenarios": dict.fromkeys("abcdef", range(100))}, "more than 100,000 scenarios"),
        ({"scenarios": [{"a": 1}, {"b": 1}]}, "the same fields"),
        ({"scenarios": GRID, "static": ["n"]}, "static names"),
        (
            {
                "experiment": lambda key, n: {"x": jnp.ones(n)},
                "scenarios": [1, 2],
                "static": "scenario",
            },
            "same names, types and shapes",
        ),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.simulate(**{"experiment": sample_mean, "replicates": 4, **options})
