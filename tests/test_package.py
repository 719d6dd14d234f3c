"""What the families share: the public names, the command, columns and output files."""

import io
import json
import re
import subprocess
import sys
from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcause as jc
from jaxcause.cli.common import emit, names
from jaxcause.core.estimates import normal_estimates
from jaxcause.core.padding import bucket_size
from jaxcause.results import labelled
from jaxcause.tables.columns import as_frame, require_columns
from jaxcause.writing import atomic_path, csv_text


def test_every_public_name_loads_and_is_documented():
    assert not [name for name in jc.__all__ if not getattr(jc, name).__doc__]
    with pytest.raises(AttributeError):
        jc.nothing  # noqa: B018


def test_the_stub_lists_the_public_names():
    stub = Path(jc.__file__).with_suffix(".pyi").read_text()
    assert sorted(re.findall(r" as (\w+)", stub)) == jc.__all__


def test_help_imports_neither_jax_nor_pandas():
    script = (
        "import sys, jaxcause.cli.main as cli; print(cli.build_parser().format_help());"
        "assert not {'jax', 'pandas', 'numpy'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for command in ("attribute", "effects", "direction", "ecological", "noisy-or", "reproduce"):
        assert command in done.stdout


def test_importing_everything_changes_no_jax_setting():
    script = (
        "import jax; before = dict(jax.config.values); from jaxcause import *;"
        "assert all(jax.config.values[name] == value for name, value in before.items())"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_estimate_columns_are_the_normal_formulas(x64):
    row = labelled(normal_estimates(np.array(1.0), np.array(0.4), 0.9)).iloc[0]
    assert row.tolist() == pytest.approx(
        [1, 0.4, *stats.norm.interval(0.9, 1, 0.4), 2 * stats.norm.sf(2.5)]
    )
    assert normal_estimates(np.array([0.0, 2.0]), np.zeros(2)).p_value.tolist() == [1, 0]


def test_buckets_are_few_and_never_too_small():
    sizes = {rows: bucket_size(rows) for rows in range(1, 100_000, 7)}
    assert all(rows <= size <= max(64, 1.5 * rows) for rows, size in sizes.items())
    assert len(set(sizes.values())) < 35


def test_csv_cells_cannot_become_formulas():
    labels = ["=1+1", "@cmd", "-2+3", "-2", "plain"]
    table = pd.DataFrame({"+a": -1.5}, index=pd.Index(labels, name="label"))
    read = pd.read_csv(io.StringIO(csv_text(table)), dtype={"label": str})
    assert read["label"].tolist() == ["'=1+1", "'@cmd", "'-2+3", "-2", "plain"]
    assert (read["'+a"] == -1.5).all()


def test_json_is_strict_and_keeps_a_label_named_like_a_column(capsys):
    table = pd.DataFrame({"estimate": [np.nan, 1 / 3]}, pd.Index(["é", "b"], name="estimate"))
    emit(Namespace(format="json"), table)
    assert json.loads(capsys.readouterr().out) == [
        {"estimate_": "é", "estimate": None},
        {"estimate_": "b", "estimate": 1 / 3},
    ]


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("table.csv", "old")]


def test_lists_of_names_may_quote_a_comma():
    assert names('a, "b, c",d e') == ["a", "b, c", "d e"]


def test_unusable_tables_are_refused():
    with pytest.raises(jc.InputError, match="read_table"):
        as_frame("data.csv")
    with pytest.raises(jc.InputError, match="Several columns"):
        require_columns(pd.DataFrame([[1, 2]], columns=["a", "a"]), ["a"])
