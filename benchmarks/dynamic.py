"""The CSTR's moving window against do-mpc's moving-horizon estimator, by least squares.

Both fit the same problem to the same readings of the `cstr` scenario: five scans, inputs that are
constant over the window, no arrival cost, and three-point Radau collocation. do-mpc is built once,
has exact derivatives, starts from its last solution and prints nothing.
Ours is timed through the whole engine, from readings to results with their sigmas, classes
and tests. The times are CPU time, the best of five rounds, and the newest estimates of the two
must agree to a thousandth of a sigma.

The other figures are the cost of a scan on tanks in series, with the default method and diagnosis:
500 tanks beside 50, and 50 and 2 beside the first release, each in a process of its own.
"""

import json
import subprocess
import sys
import warnings
from collections.abc import Iterator
from dataclasses import replace

import casadi
import numpy as np

from benchmarks.harness import Figure, best_times, show
from benchmarks.release import release_environment
from rdr_sim.benchmarks import find_plant
from rdr_sim.scenario import load_scenario
from rdr_sim.simulation import simulate
from rdr_stream import Reconciler, Result
from tests.support.dynamic_plants import train
from tests.support.streams import push_all

_SIGMA, _WINDOW, _PERIOD = 0.05, 5, 2.5
_ROUNDS, _AGREEMENT = 5, 1e-3
_NAMES = "A", "T", "A0", "T0"


class _Peer:
    """do-mpc measures at the end of each step, so its arrival cost is given the readings of the
    window's first scan. Inputs that stay constant are states without a rate."""

    def __init__(self, readings: np.ndarray) -> None:
        import do_mpc

        model = do_mpc.model.Model("continuous")
        a, t, a0, t0 = states = [model.set_variable("_x", name) for name in _NAMES]
        reaction = 7.86e12 * casadi.exp(-140.9 / t) * a
        rates = 0.01 * (a0 - a) - reaction, 0.01 * (t0 - t) + 0.27 * reaction - 0.005 * (t - 3.4)
        for name, state, rate in zip(_NAMES, states, [*rates, 0 * a0, 0 * t0], strict=True):
            model.set_rhs(name, rate)
            model.set_meas(f"{name}_read", state, meas_noise=True)
        model.set_variable("_p", "first", (len(_NAMES), 1))
        model.setup()

        self._mhe = mhe = do_mpc.estimator.MHE(model)
        mhe.settings.n_horizon, mhe.settings.t_step = _WINDOW - 1, _PERIOD
        mhe.settings.collocation_deg = 3
        mhe.settings.store_lagr_multiplier = False
        mhe.settings.supress_ipopt_output()
        first_error = model.x.cat - model.p["first"]
        mhe.set_objective(casadi.sumsqr(model.v.cat / _SIGMA), casadi.sumsqr(first_error / _SIGMA))
        self._first, self._rest = mhe.get_p_template(), mhe.get_y_template()
        mhe.set_p_fun(lambda _: self._first)
        mhe.set_y_fun(lambda _: self._rest)
        mhe.bounds["lower", "_x", "A"] = 0.0
        mhe.setup()
        self._readings = readings

    def estimates(self) -> np.ndarray:
        """Return the newest estimates from the first full window on."""
        mhe, found = self._mhe, []
        mhe.reset_history()
        mhe.x0 = self._readings[0]
        mhe.set_initial_guess()
        for scan in range(_WINDOW - 1, len(self._readings)):
            window = self._readings[scan - _WINDOW + 1 : scan + 1]
            self._first.master, self._rest.master = (
                casadi.DM(window[0]),
                casadi.DM(window[1:].ravel()),
            )
            found.append(mhe.make_step(window[-1]).ravel())
        return np.array(found)


def _cstr() -> Figure:
    plant = replace(find_plant("cstr"), method="ls", diagnosis=False)
    scans = list(simulate(plant, load_scenario("cstr"), seed=1))
    readings = [reading for scan in scans for reading in scan.readings]
    with warnings.catch_warnings(action="ignore"):  # Of features that are not used here.
        peer = _Peer(np.array([scan.truth.measured for scan in scans]))
    fresh = [Reconciler(plant) for _ in range(1 + _ROUNDS)]

    def ours() -> list[Result]:
        return push_all(fresh.pop(), readings)

    found = [[result.variables[name].value for name in _NAMES] for result in ours()]
    theirs = peer.estimates()
    apart = np.abs(np.array(found[_WINDOW - 1 :]) - theirs).max() / _SIGMA
    if not apart < _AGREEMENT:
        raise AssertionError(f"the estimates differ from do-mpc's by {apart:.2g} sigma")
    own, other = best_times(ours, peer.estimates, rounds=_ROUNDS)
    own, other = own / len(found), other / len(theirs)
    detail = f"{own * 1e6:.0f} us a scan against {other * 1e6:.0f} us, {apart:.0e} sigma apart"
    return Figure("CSTR window, speed against do-mpc", other / own, at_least=5, detail=detail)


_TIMER = """
import json, statistics, sys, time
from rdr_stream import Reading, Reconciler
from rdr_stream.plant.load import compile_plant
table, rows, scans = json.load(sys.stdin)
reconciler, readings = Reconciler(compile_plant(table)), [Reading(*row) for row in rows]
ends, solved = [], []
for reading in readings:
    for result in reconciler.push(reading):
        ends.append(time.process_time())
        solved.append(result.status)
assert solved[-scans:] == ["ok"] * scans, solved
# The median, since a kernel that is first needed late is loaded within a scan.
print(statistics.median(b - a for a, b in zip(ends[-scans - 1 :], ends[-scans:])))
"""


def _train(tanks: int, scans: int, environment: dict[str, str] | None = None) -> float:
    """Return the CPU seconds of a scan, once as many have warmed the estimator up."""
    rig = train(tanks)
    rows = [(each.tag, each.time, each.value) for each in rig.readings(2 * scans)[0]]
    job = json.dumps([{"name": "train"} | rig.table, rows, scans])
    command = [sys.executable, "-P", "-c", _TIMER]
    return float(subprocess.check_output(command, input=job, text=True, env=environment))


def _trains() -> Iterator[Figure]:
    first = release_environment()
    ours = {tanks: _train(tanks, scans) for tanks, scans in ((2, 200), (50, 40), (500, 12))}
    detail = f"{ours[500] * 1e3:.0f} ms a scan against {ours[50] * 1e3:.1f} ms"
    yield Figure("500 tanks, time beside 50", ours[500] / ours[50], at_most=15, detail=detail)
    for tanks, scans, least in ((50, 12, 20), (2, 200, 0.9)):
        theirs = _train(tanks, scans, first)
        detail = f"{ours[tanks] * 1e3:.1f} ms a scan against {theirs * 1e3:.1f} ms"
        name = f"{tanks} tanks, speed against the first release"
        yield Figure(name, theirs / ours[tanks], at_least=least, detail=detail)


def run() -> Iterator[Figure]:
    yield _cstr()
    yield from _trains()


if __name__ == "__main__":
    show(run())
