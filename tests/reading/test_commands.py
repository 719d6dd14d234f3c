"""Each command gives the clean file's result, however the file was laid out or saved."""

import io
import shlex

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from jaxcause.cli.main import main

COMMANDS = [
    "attribute --sample trial_arm --outcome post_test --causes pre_test"
    " --regressor linear --classifier linear",
    "effects --formula 'post_test ~ trial_arm + center(pre_test)' --treatment trial_arm",
    "direction --x1 pre_test --x2 post_test --noise laplace --cs 0.2 --rhos 0 --draws 64",
    "ecological --rows n_urban,n_rural --columns n_yes,n_no --weights pre_test"
    " --method constrained --bootstrap 0",
    "noisy-or --outcome n_yes --trials n_all --causes saw_ad",
]


def clean_table(rows=80):
    random = np.random.default_rng(0)
    is_drug, before = np.arange(rows) % 2 == 0, random.gamma(9, 5, rows).round(1)
    urban = random.integers(100, 700, rows)
    yes = random.binomial(urban, 0.8) + random.binomial(800 - urban, 0.2 + 0.2 * is_drug)
    return pd.DataFrame(
        {
            "trial_arm": np.where(is_drug, "drug", "placebo"),
            "saw_ad": is_drug * 1,
            "pre_test": before,
            "post_test": (before + 5 * is_drug + random.laplace(0, 3, rows)).round(1),
            "n_urban": urban,
            "n_rural": 800 - urban,
            "n_yes": yes,
            "n_no": 800 - yes,
            "n_all": 800,
        }
    )


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command.split()[0])
def test_a_command_gives_the_clean_files_result(command, tmp_path, capsys):
    def run(name):
        assert main([*shlex.split(command), str(tmp_path / name), "--format", "csv"]) == 0
        printed = capsys.readouterr()
        return pd.read_csv(io.StringIO(printed.out)), printed.err

    table = clean_table()
    table.to_csv(tmp_path / "clean.csv", index=False)
    expected = run("clean.csv")[0]

    units = ["Which arm?", *["(points)"] * 8]
    totals = ["Ohio", *table.sum(numeric_only=True).round(1)]
    header = [name.replace("_", " ").title() for name in table]
    report = pd.DataFrame([units, totals, *table.to_numpy()], columns=header)
    report.to_excel(tmp_path / "report.xlsx", index=False, startrow=2)
    found, notes = run("report.xlsx")
    assert_frame_equal(found, expected, check_exact=True)
    assert all(note in notes for note in ("second header row", "of totals", "took"))

    labelled = table.astype({"trial_arm": "category"}).rename(columns=str.upper)
    labelled.to_stata(tmp_path / "labelled.dta", write_index=False)
    assert_frame_equal(run("labelled.dta")[0], expected, rtol=1e-9)
