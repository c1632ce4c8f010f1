"""The steady-state solver against general ones, one window at a time.

Each contender reconciles the same seeded windows (N = 10, a tenth of the errors ten times as wide),
in the same order. Ours runs Step 1, the minimisation, the classes, the uncertainties and the global
test. A peer runs the same compiled Step 1 and then only the minimisation. It is built once, works
in units of a sigma with exact derivatives, and is timed both from the previous window's answer and
from the locations, the quicker counting. IPOPT also gets the previous multipliers, and is told
which Jacobians are constant. Peers run at the loosest tolerance at which they still agree with us
to 0.0001 sigma on every window, which is checked.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import casadi
import numpy as np
from scipy.optimize import minimize

from benchmarks.harness import Figure, best_times, show
from rdr_sim.benchmarks import find_plant
from rdr_stream.arrays import Floats
from rdr_stream.estimation.interface import Window
from rdr_stream.estimation.location import locate
from rdr_stream.estimation.losses import BIWEIGHT_C, HUBER_C
from rdr_stream.estimation.sigma import SigmaModel
from rdr_stream.estimation.steady import SteadySolver
from rdr_stream.plant.model import Plant

_WINDOWS = 100
_ROUNDS = 20
_AGREEMENT = 1e-4
_TOLERANCES = [10.0**-digits for digits in range(2, 15)]

Minimiser = Callable[[Floats, Floats], Floats]
"""From the data and a start to the answer, all in sigmas from the true state."""


class Case:
    def __init__(self, name: str, method: str) -> None:
        self.plant: Plant = replace(find_plant(name), method=method)
        self.truth = np.array([variable.guess for variable in self.plant.variables], float)
        self.measured = np.array([sensor.variable for sensor in self.plant.sensors])
        level = self.truth[self.measured]
        self.sigma = SigmaModel(self.plant).at(level)
        self.unit = 0.01 * np.abs(self.truth)
        self.unit[self.measured] = self.sigma
        rng, n = np.random.default_rng(0), len(level)
        self.windows = []
        for _ in range(_WINDOWS):
            errors = rng.normal(size=(n, 10)) * np.where(rng.random((n, 10)) < 0.1, 10, 1)
            samples = level[:, None] + self.sigma[:, None] * errors
            closed = np.zeros(len(self.plant.nodes), bool)
            counts = np.full(n, 10)
            self.windows.append(
                Window(samples, counts, self.sigma, level * 0, counts * 1.0, closed)
            )
        self.solver = SteadySolver(self.plant)

    def answers(self) -> Floats:
        self.ours()
        return np.array([self.solver.solve(window).values.copy() for window in self.windows])

    def ours(self, repeats: int = 1) -> None:
        solve = self.solver.solve
        for window in self.windows * repeats:
            locate(window.samples, window.count, window.sigma, window.location)
            solve(window)

    def peer(self, steps: list[Minimiser], warm: bool) -> Floats:
        answers, z = np.empty((_WINDOWS, len(self.truth))), np.zeros(len(self.truth))
        level = self.truth[self.measured]
        for i, window in enumerate(self.windows):
            locate(window.samples, window.count, window.sigma, window.location)
            data = (window.location - level) / self.sigma
            if not warm:
                z[self.measured] = data
            z = steps[0](data[:, None], z)
            if self.plant.method == "som":
                z = steps[1]((window.samples - level[:, None]) / self.sigma[:, None], z)
            answers[i] = self.truth + self.unit * z
        return answers

    def balances(self, z: casadi.SX) -> casadi.SX:
        """Return the balances, each scaled by its largest derivative."""
        rows = self.plant.balances.symbolic()(self.truth + self.unit * z)
        slopes = casadi.Function("slopes", [z], [casadi.jacobian(rows, z)])(0).full()
        return rows / np.abs(slopes).max(axis=1)


def _ipopt(case: Case, samples: int, tolerance: float) -> Minimiser:
    z, data = casadi.SX.sym("z", len(case.truth)), casadi.SX.sym("y", len(case.sigma), samples)
    r = data - z[case.measured.tolist()]
    if samples == 1:
        inside = casadi.fmin(casadi.fmax(r, -HUBER_C), HUBER_C)
        loss = inside * (r - inside / 2)
    else:
        loss = BIWEIGHT_C**2 / 6 * (1 - (1 - casadi.fmin((r / BIWEIGHT_C) ** 2, 1)) ** 3) / samples
    problem = {"x": z, "p": casadi.vec(data), "f": casadi.sum1(casadi.vec(loss))}
    options = {"print_level": 0, "sb": "yes", "tol": tolerance, "warm_start_init_point": "yes"}
    options |= {"jac_c_constant": "yes" if case.plant.balances.linear else "no"}
    settings = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
    settings |= {"ipopt": options}
    solver = casadi.nlpsol("peer", "ipopt", problem | {"g": case.balances(z)}, settings)
    multipliers = 0.0

    def solve(data: Floats, start: Floats) -> Floats:
        nonlocal multipliers
        found = solver(x0=start, p=data.T.ravel(), lbg=0, ubg=0, lam_g0=multipliers)
        multipliers = found["lam_g"]
        return found["x"].full().ravel()

    return solve


def _slsqp(case: Case, samples: int, tolerance: float) -> Minimiser:
    """For a linear plant with a sensor on each variable, in their order."""
    z = casadi.SX.sym("z", len(case.truth))
    rows = case.balances(z)
    offset, matrix = (
        m.full() for m in casadi.Function("f", [z], [rows, casadi.jacobian(rows, z)])(0)
    )
    balances = {"type": "eq", "fun": lambda z: matrix @ z + offset[:, 0], "jac": lambda z: matrix}

    def huber(z: Floats, data: Floats) -> tuple[float, Floats]:
        r = data[:, 0] - z
        inside = r.clip(-HUBER_C, HUBER_C)
        return inside @ (r - inside / 2), -inside

    def biweight(z: Floats, data: Floats) -> tuple[float, Floats]:
        r = data - z[:, None]
        u = np.maximum(1 - r * r / BIWEIGHT_C**2, 0)
        weight = u * u
        return -(BIWEIGHT_C**2) / 6 * np.vdot(weight, u) / samples, -(r * weight).sum(1) / samples

    def solve(data: Floats, start: Floats) -> Floats:
        return minimize(
            huber if samples == 1 else biweight, start, (data,), "SLSQP", jac=True,
            constraints=balances, options={"ftol": tolerance},
        ).x  # fmt: skip

    return solve


def _tuned(case: Case, build: Callable[..., Minimiser], warm: bool) -> Callable[[], Floats]:
    expected = case.answers()
    for tolerance in _TOLERANCES:
        steps = [build(case, samples, tolerance) for samples in (1, 10)]
        run = partial(case.peer, steps, warm)
        if np.abs((run() - expected) / case.unit)[:, case.measured].max() < _AGREEMENT:
            return run
    raise AssertionError(f"{build.__name__} disagrees on {case.plant.name}")


def _compare(name: str, method: str, at_least: float) -> Figure:
    case, repeats = Case(name, method), 10
    builds = {"IPOPT": _ipopt} | ({"SLSQP": _slsqp} if case.plant.balances.linear else {})
    peers = [_tuned(case, build, warm) for build in builds.values() for warm in (True, False)]
    # Windows are short, so each contender needs many turns to meet a quiet spell of the machine.
    best = best_times(partial(case.ours, repeats), *peers, rounds=_ROUNDS)
    ours, *theirs = (seconds / _WINDOWS for seconds in best)
    times = dict(zip(builds, np.reshape(theirs, (-1, 2)).min(axis=1), strict=True))
    detail = ", ".join(
        f"{who} {t * 1e6:,.1f} us" for who, t in ({"ours": ours / repeats} | times).items()
    )
    against = " and ".join(builds) if len(builds) == 1 else "the quicker of IPOPT and SLSQP"
    speed = min(theirs) * repeats / ours
    return Figure(f"{name}, {method}, against {against}", speed, at_least=at_least, detail=detail)


def run() -> Iterator[Figure]:
    yield _compare("smn", "sim", 50)
    yield _compare("smn", "som", 20)
    for name in ("hen", "pai-fisher"):
        for method in ("sim", "som"):
            yield _compare(name, method, 10)


if __name__ == "__main__":
    show(run())
