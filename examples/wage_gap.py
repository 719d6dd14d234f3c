"""The gender wage gap of Quintas-Martinez et al. (2024): `python examples/wage_gap.py FILE`.

FILE has the columns female, education, occupation, wage and weight. Without it, the file is
data/cps2015.csv under $JAXCAUSE_SHARED.
"""

import os
import sys
from pathlib import Path

import jaxcause as jc

default = Path(os.environ.get("JAXCAUSE_SHARED", ".")) / "data" / "cps2015.csv"
path = Path(sys.argv[1]) if sys.argv[1:] else default
if not path.exists():
    print(f"Skipped: no {path}. It is published at github.com/victor5as/mr_causal_attribution.")
    sys.exit()

wages = jc.read_table(path)
question = {
    "sample": "female",
    "outcome": "wage",
    "causes": ["education", "occupation"],
    "weights": "weight",
}
as_in_the_paper = jc.attribute_change(
    wages,
    regressor="boosting",
    classifier="boosting",
    calibration="isotonic",
    split=(0.4, 0.1, 0.5),
    bootstrap=1000,
    **question,
)
print(as_in_the_paper, jc.attribute_change(wages, **question), sep="\n\n")
