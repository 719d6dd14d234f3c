"""Seconds for the default, with its intervals, on the six real tables.

python -m bench.ecological_times
"""

from functools import partial

import jaxcause as jc
from bench import elections
from bench.harness import report, timed


def main() -> None:
    found = []
    for name in elections.SIX:
        if (tables := elections.load(name)) is None:
            return
        call = partial(jc.fit_ecological, tables.margins, tables.rows, tables.columns)
        timing = timed(call, repeats=1)
        found.append({"table": name, "first": timing.first, "again": timing.warm})
    report("Seconds", found)


if __name__ == "__main__":
    main()
