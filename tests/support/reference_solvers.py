"""Independent answers for the steady-state solver: dense algebra, SciPy and IPOPT.

They share the plant's equations with the product, and nothing of its estimation.
"""

from types import SimpleNamespace

import casadi
import numpy as np
from scipy.linalg import null_space
from scipy.optimize import minimize

from rdr_stream.estimation.interface import NONREDUNDANT, OBSERVABLE, REDUNDANT, UNOBSERVABLE


def _hampel(r, m):
    size, a, b, c = m.fabs(r), 1.35, 2.7, 5.4
    falling = c - m.fmin(m.fmax(size, b), c)
    return _huber(m.fmin(size, b), m, a) + a * ((c - b) ** 2 - falling**2) / (2 * (c - b))


def _huber(r, m, c=1.345):
    inside = m.fmin(m.fmax(r, -c), c)
    return inside * (r - inside / 2)


def _fair(r, m, c=1.3998):
    size = m.sqrt(r**2 + 1e-30)  # abs() would have no second derivative at zero.
    return 2 * c**2 * (size / c - m.log(1 + size / c))


# The losses in their published forms. `m` is NumPy or CasADi.
RHO = {
    "ls": lambda r, m: r**2 / 2,
    "huber": _huber,
    "biweight": lambda r, m: 1 - (1 - m.fmin((r / 4.68) ** 2, 1)) ** 3,
    "welsch": lambda r, m: 1 - m.exp(-((r / 2.98) ** 2)),
    "correntropy": lambda r, m: -m.exp(-(r**2) / (2 * 2.05**2)),
    "qwls": lambda r, m: r**2 / (2 + 0.89 * m.fabs(r)),
    "cauchy": lambda r, m: 2.3849**2 * m.log(1 + r**2 / 2.3849**2),
    "fair": _fair,
    "logistic": lambda r, m: 2 * m.log(1 + m.exp(r / 0.602)) - r / 0.602,
    "lorentzian": lambda r, m: -1 / (1 + r**2 / (2 * 2.6**2)),
    "hampel": _hampel,
    "contaminated_normal": lambda r, m: (
        -m.log(0.765 * m.exp(-(r**2) / 2) + 0.0235 * m.exp(-(r**2) / 200))
    ),
}


def stages(method):
    """List a method's (loss, on every sample) steps."""
    if method in ("sim", "som"):
        return [("huber", False), ("biweight", True)][: 1 + (method == "som")]
    return [(loss, True) for loss in dict.fromkeys(("ls", method))]


def jacobian_at(plant, x):
    """Return f(x) and the dense Jacobian."""
    balances = plant.balances
    residual, entries = balances.evaluate(np.asarray(x, float))
    matrix = np.zeros((len(balances.names), len(x)))
    matrix[balances.indices, np.repeat(np.arange(len(x)), np.diff(balances.indptr))] = entries
    return residual.copy(), matrix


def imbalance(plant, x):
    """Return the worst balance's residual, as a share of its largest term."""
    residual, matrix = jacobian_at(plant, x)
    largest = np.abs(matrix * x).max(axis=1)
    return np.max(np.abs(residual) / np.where(residual == 0, 1, largest))


def classical(plant, window, point=None):
    """Least squares of the locations in the null space of the balances, linearised at `point`."""
    size, used = len(plant.variables), window.weight > 0
    unit = np.ones(size) if point is None else np.where(point == 0, 1, np.abs(point))
    point = np.zeros(size) if point is None else point
    residual, matrix = jacobian_at(plant, point)
    kept = np.r_[~window.open_nodes, np.ones(len(residual) - len(plant.nodes), bool)]
    matrix = matrix[kept] * unit
    norms = np.maximum(np.linalg.norm(matrix, axis=1), 1e-300)
    matrix, residual = matrix / norms[:, None], residual[kept] / norms
    free = null_space(matrix, 1e-9)
    base = point - unit * np.linalg.lstsq(matrix, residual, 1e-9)[0]
    variable = np.array([sensor.variable for sensor in plant.sensors])[used]

    def rank(rows):
        return np.linalg.matrix_rank(free[rows], 1e-8) if len(rows) and free.size else 0

    seen, classes = rank(variable), np.empty(size, int)
    for v in range(size):
        classes[v] = OBSERVABLE if rank(np.r_[variable, v]) == seen else UNOBSERVABLE
    for at, v in enumerate(variable):
        classes[v] = REDUNDANT if rank(np.delete(variable, at)) == seen else NONREDUNDANT
    correlation = np.eye(len(used))
    for pair in plant.correlations:
        correlation[pair.first, pair.second] = correlation[pair.second, pair.first] = pair.r
    spread = window.sigma[used] / np.sqrt(window.weight[used])
    whiten = np.linalg.inv(np.linalg.cholesky(correlation[used][:, used])) / spread
    directions = unit[:, None] * (free @ np.linalg.svd(free[variable])[2][:seen].T)
    gain = directions @ np.linalg.pinv(whiten @ directions[variable], 1e-15)
    values = base + gain @ whiten @ (window.location[used] - base[variable])
    left = whiten @ (window.location[used] - values[variable])
    return SimpleNamespace(
        values=values,
        sigmas=np.linalg.norm(gain, axis=1),
        classes=classes,
        statistic=left @ left,
        dof=len(variable) - seen,
    )


def objective(plant, window, stage, x):
    variable = [sensor.variable for sensor in plant.sensors]
    data = window.samples if stage[1] else window.location[:, None]
    r = (data - x[variable, None]) / window.sigma[:, None]
    return window.weight @ RHO[stage[0]](r, np).mean(axis=1)


def by_scipy(plant, window, start):
    """Run `sim` or `som` on a linear plant with SLSQP, in units of a sigma."""
    balances, variable = plant.balances, np.array([sensor.variable for sensor in plant.sensors])
    unit = np.full(len(start), np.median(window.sigma))
    unit[variable] = window.sigma
    residual, matrix = jacobian_at(plant, start)
    # SLSQP takes no dependent rows.
    left, sizes, rows = np.linalg.svd(matrix * unit, full_matrices=False)
    kept = sizes > 1e-10 * sizes[0]
    rows, offset = rows[kept], (left.T @ residual)[kept] / sizes[kept]
    share, z = window.weight / window.weight.max(), np.zeros(len(start))
    for loss, every_sample in stages(plant.method):
        data = window.samples if every_sample else window.location[:, None]
        data = (data - start[variable, None]) / window.sigma[:, None]

        def cost(z, data=data, loss=loss):
            r = data - z[variable, None]
            if loss == "huber":
                rho, psi = _huber(r, np), np.clip(r, -1.345, 1.345)
            else:
                rho = RHO[loss](r, np) * 4.68**2 / 6
                psi = r * np.maximum(1 - (r / 4.68) ** 2, 0) ** 2
            return share @ rho.mean(axis=1), -np.bincount(variable, share * psi.mean(1), len(z))

        z = minimize(
            cost,
            z,
            jac=True,
            method="SLSQP",
            bounds=np.c_[balances.lower - start, balances.upper - start] / unit[:, None],
            constraints={"type": "eq", "fun": lambda z: rows @ z + offset, "jac": lambda z: rows},
            options={"ftol": 1e-15, "maxiter": 1000},
        ).x
    return start + unit * z


class Ipopt:
    """A method's stages by IPOPT, each from the answer of the one before."""

    def __init__(self, plant, size, horizon=10, left_out=()):
        """`size` is a typical state. `left_out` names balances that the others imply."""
        self.plant, self.unit = plant, np.where(size == 0, 1.0, np.abs(size))
        n, z = len(plant.sensors), casadi.SX.sym("z", len(size))
        x = z * self.unit
        rows = [i for i, name in enumerate(plant.balances.names) if name not in left_out]
        row_unit = np.abs(jacobian_at(plant, size)[1] * self.unit).max(axis=1)
        balances = (plant.balances.symbolic()(x) / row_unit)[rows]
        sigma, weight = casadi.SX.sym("sigma", n), casadi.SX.sym("weight", n)
        options = {"print_level": 0, "sb": "yes", "tol": 1e-9, "bound_relax_factor": 0}
        self.solvers = []
        for loss, every_sample in stages(plant.method):
            data = casadi.SX.sym("data", n, horizon if every_sample else 1)
            r = (data - x[[sensor.variable for sensor in plant.sensors]]) / sigma
            cost = casadi.dot(weight, casadi.sum2(RHO[loss](r, casadi))) / data.size2()
            parameters = casadi.vertcat(casadi.vec(data), sigma, weight)
            problem = {"x": z, "p": parameters, "f": cost, "g": balances}
            settings = {"print_time": False, "show_eval_warnings": False, "ipopt": options}
            self.solvers.append((casadi.nlpsol("peer", "ipopt", problem, settings), every_sample))

    def solve(self, window, start):
        """Return None where IPOPT fails."""
        x, measured = start, [sensor.variable for sensor in self.plant.sensors]
        for number, (solver, every_sample) in enumerate(self.solvers):
            data = window.samples.T.ravel() if every_sample else window.location
            # Where a loss levels off, IPOPT would stride out of its valley. It goes a sigma a time.
            reach = np.full(len(x), np.inf)
            reach[measured] = window.sigma if number else np.inf
            for _ in range(50):
                found = solver(
                    x0=x / self.unit,
                    p=np.r_[data, window.sigma, window.weight],
                    lbx=np.maximum(self.plant.balances.lower, x - reach) / self.unit,
                    ubx=np.minimum(self.plant.balances.upper, x + reach) / self.unit,
                    lbg=0,
                    ubg=0,
                )
                if not solver.stats()["success"]:
                    return None
                before, x = x, found["x"].full().ravel() * self.unit
                if (np.abs(x - before) < 0.9 * reach).all():
                    break
        return x
