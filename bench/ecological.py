"""Speed of ecological inference: many districts, and a constrained bootstrap against cvxpy."""

import jax
import numpy as np

import jaxcause as jc
from bench import elections
from bench.harness import in_new_process, peak_gigabytes, report, timed
from jaxcause.core import ecological as core

DRAWS = 1000


def all_districts(in_one_call: bool) -> dict:
    """Run in a new process, so that the first call compiles."""
    jax.config.update("jax_enable_compilation_cache", False)
    margins, truth, rows, columns = elections.load("elections")
    fit = jc.fit_ecological

    def one_call():
        return fit(margins, rows, columns, by="id", bootstrap=0).counts

    def a_call_each():
        for _, groups in margins.groupby("id"):
            present = (
                [name for name in side if groups[name].notna().all()] for side in (rows, columns)
            )
            fit(groups, *present, bootstrap=0).counts  # noqa: B018

    timing = timed(one_call if in_one_call else a_call_each, repeats=int(in_one_call))
    return {
        "how": 'by="id"' if in_one_call else "a call each",
        "first call (s)": timing.first,
        "warm (s)": timing.warm if in_one_call else None,
        "peak (GB)": peak_gigabytes(),
        "misplaced (%)": elections.misplaced(timing.result, truth).mean() if in_one_call else None,
    }


def cvxpy_loop(rows: np.ndarray, columns: np.ndarray, times: np.ndarray) -> np.ndarray:
    """cvxpy at its quickest: compiled once with parameters, on the R x R factor of each Gram."""
    import cvxpy as cp

    shape = rows.shape[1], columns.shape[1]
    table = cp.Variable(shape, nonneg=True)
    root, target = cp.Parameter((shape[0], shape[0])), cp.Parameter(shape)
    row_shares, column_shares = cp.Parameter(shape[0]), cp.Parameter(shape[1])
    conditions = [cp.sum(table, axis=1) == 1, row_shares @ table == column_shares]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(root @ table - target)), conditions)
    sizes, found = rows.sum(axis=1), []
    for each in times:
        total = each @ sizes
        weighted = rows.T * (each / sizes / total * 1e4)
        root.value = np.linalg.cholesky(weighted @ rows).T
        target.value = np.linalg.solve(root.value.T, weighted @ columns)
        row_shares.value, column_shares.value = each @ rows / total, each @ columns / total
        problem.solve(solver=cp.CLARABEL)
        found.append(table.value)
    return np.array(found)


def constrained_bootstrap(name: str, rows: np.ndarray, columns: np.ndarray) -> dict:
    with jax.enable_x64(True):
        key, pattern = jax.random.key(0), core.fit_least_squares(rows, columns).pattern
        ours = timed(
            lambda: core.bootstrap(key, rows, columns, pattern, draws=DRAWS, method="constrained")
        )
        draw_times = jax.vmap(lambda key: core.group_multiplicity(key, rows))
        times = np.asarray(draw_times(jax.random.split(key, DRAWS)))
    cvxpy_loop(rows, columns, times[:1])
    theirs = timed(lambda: cvxpy_loop(rows, columns, times), repeats=0)
    draws, is_converged = ours.result
    assert is_converged.all()
    return {
        "table": f"{name}, {rows.shape[1]} x {columns.shape[1]}",
        "first call (s)": ours.first,
        "warm (s)": ours.warm,
        "cvxpy (s)": theirs.warm,
        "ratio": theirs.warm / ours.warm,
        "largest difference": np.abs(np.asarray(draws) - theirs.result).max(),
    }


def main() -> None:
    senc, tables = elections.load("senc"), elections.load("elections")
    if senc is None or tables is None:
        return
    timings = [in_new_process(all_districts, in_one_call) for in_one_call in (True, False)]
    report("Point estimates for 355 districts", timings)
    cases = {"senc": elections.arrays(senc, "senc"), "NZ02_01": elections.arrays(tables, "NZ02_01")}
    timings = [constrained_bootstrap(name, *margins) for name, margins in cases.items()]
    report(f"{DRAWS:,} constrained bootstrap fits", timings)


if __name__ == "__main__":
    main()
