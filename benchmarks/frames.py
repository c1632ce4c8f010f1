"""`rdr_stream.reconcile` on a pandas frame, beside classical least squares in a loop over its rows.

The frame is 100,000 scans of the steam metering network, with a tenth of the samples from a
distribution ten times as wide. The call is robust, with diagnosis, and gives values and sigmas. The
loop is the textbook's: for each row, x - V A' (A V A')^-1 A x by numpy.linalg.solve, with the
global test. With every sensor present and no relative sigma, the matrix could be worked out once;
that loop, which is one product a row, is given too.
"""

import tomllib
import warnings
from importlib.resources import files

import numpy as np
import pandas as pd

import rdr_stream
from benchmarks.harness import Figure, best_times, show

SCANS = 100_000


def run() -> list[Figure]:
    path = files("rdr_sim") / "plants/smn.toml"
    plant, table = rdr_stream.load_plant(str(path)), tomllib.loads(path.read_text())
    tags = list(table["sensors"])
    truth = np.array([table["variables"][tag]["guess"] for tag in tags])
    sigmas = np.array([table["sensors"][tag]["sigma"] for tag in tags])
    nodes = table["nodes"].values()
    balances = np.array([[(t in n["in"]) - (t in n["out"]) for t in tags] for n in nodes], float)
    random, shape = np.random.default_rng(1), (SCANS, len(tags))
    errors = random.standard_normal(shape) * np.where(random.random(shape) < 0.1, 10, 1)
    times = pd.date_range("2026-01-01", periods=SCANS, freq="s", tz="UTC")
    frame = pd.DataFrame(truth + sigmas * errors, times, tags)
    variances = np.diag(sigmas**2)
    found = {}

    def call() -> None:
        tables = rdr_stream.reconcile(plant, frame)
        found["ours"], found["sigmas"] = tables.values, tables.sigmas

    def textbook() -> None:
        values, statistics = np.empty(shape), np.empty(SCANS)
        for n, row in enumerate(frame.to_numpy()):
            residuals, spread = balances @ row, variances @ balances.T
            multipliers = np.linalg.solve(balances @ spread, residuals)
            values[n], statistics[n] = row - spread @ multipliers, residuals @ multipliers
        found["textbook"] = pd.DataFrame(values, times, tags)

    def one_product() -> None:
        spread = variances @ balances.T
        projection = np.eye(len(tags)) - spread @ np.linalg.solve(balances @ spread, balances)
        values = np.array([projection @ row for row in frame.to_numpy()])
        found["product"] = pd.DataFrame(values, times, tags)

    warnings.simplefilter("error", rdr_stream.errors.UnusedReadingsWarning)
    rdr_stream.reconcile(plant, frame[:500])
    ours, loop, product = best_times(call, textbook, one_product, rounds=3)
    assert np.allclose(found["textbook"], found["product"])
    ours_off, theirs_off = (
        ((found[k] - truth) / sigmas).std(axis=None) for k in ("ours", "textbook")
    )
    assert ours_off < theirs_off, "the call is less accurate than least squares"
    return [
        Figure(
            f"The DataFrame call, time against {peer}",
            ours / seconds,
            at_most=target,
            detail=f"{ours / SCANS * 1e6:.1f} µs a scan against {seconds / SCANS * 1e6:.1f} µs",
        )
        for peer, seconds, target in (
            ("least squares in a NumPy loop", loop, 1),
            ("a loop with its matrix worked out once", product, None),
        )
    ]


if __name__ == "__main__":
    show(run())
