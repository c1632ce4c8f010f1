"""IPOPT, for the scans on which the fast solver fails. It is built at the first such scan."""

from typing import Any

import casadi
import numpy as np

from rdr_stream.arrays import Floats
from rdr_stream.estimation.descent import LEAST_SQUARES, Descent, Stage, reweigh
from rdr_stream.estimation.sparse.layout import Linearisation
from rdr_stream.plant.model import Balances

_REWEIGHTINGS = 20
_CONVERGED = 1e-4  # A step, in sigmas.
_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "ipopt": {
        "print_level": 0,
        "sb": "yes",
        "max_iter": 150,
        "tol": 1e-9,
        "bound_relax_factor": 0.0,
        "option_file_name": "",
    },
}


class Fallback:
    """Solves weighted least squares, with the descent's weights, until they settle."""

    def __init__(self, balances: Balances, descent: Descent) -> None:
        self._balances, self._descent = balances, descent
        layout, rows = descent.layout, len(balances.names)
        size, sensors = len(balances.lower), len(layout.variable)
        # IPOPT sees steps from the start, in units of each variable's size.
        step, start, unit = (casadi.SX.sym(name, size) for name in ("step", "start", "unit"))
        aim, root, nominal = (casadi.SX.sym(name, sensors) for name in ("aim", "root", "nominal"))
        row_unit = casadi.SX.sym("row_unit", rows)
        x = start + unit * step
        residual = (x[layout.variable.tolist()] - aim) * root
        # The last term holds unobservable variables near the start.
        objective = self._squares(residual, nominal * root) + 1e-10 * casadi.sumsqr(step)
        problem = {
            "x": step,
            "p": casadi.vertcat(start, unit, aim, root, nominal, row_unit),
            "f": objective,
            "g": balances.symbolic()(x) / row_unit,
        }
        self._solver = casadi.nlpsol("fallback", "ipopt", problem, _OPTIONS)

    def _squares(self, residual: Any, trust: Any) -> Any:
        """Return r' R⁻¹ r, where a sensor's correlations fade with its weight."""
        layout = self._descent.layout
        matrix = casadi.SX.eye(len(layout.variable))
        pairs = layout.pair_first.tolist(), layout.pair_second.tolist(), layout.pair_r.tolist()
        for i, j, r in zip(*pairs, strict=True):
            matrix[i, j] = matrix[j, i] = r * trust[i] * trust[j]
        return casadi.dot(residual, casadi.ldl_solve(residual, *casadi.ldl(matrix)))

    def minimise(self, line: Linearisation, x: Floats, stage: Stage) -> bool:
        """Improve x in place, and return whether it has converged. `line` gives the scales."""
        d, balances = self._descent, self._balances
        factor, p, rows = d.box.factor, d.layout.pattern, len(balances.names)
        d.renew_budget()
        d.run(line, line.point, LEAST_SQUARES)
        sizes = np.abs(line.point) + d.box.scale
        unit, row_unit = sizes[: len(x)], np.zeros(p.rows)
        np.maximum.at(row_unit, p.row, np.abs(line.jacobian) * sizes[p.column])
        row_unit = np.where(row_unit > 0, row_unit, 1.0)[:rows]
        # IPOPT refuses more equations than variables, even when some follow from the others.
        dropped = factor.position[: p.rows] < 0 if rows > len(x) else factor.open
        left_out = np.bincount(d.layout.balance, dropped)[:rows] > 0
        slack = np.where(left_out, np.inf, 0.0)
        for _ in range(_REWEIGHTINGS):
            d.x[: len(x)] = x
            reweigh(d, stage, 1.0, 1.0)
            used = np.isfinite(d.variance)
            aim, nominal = np.where(used, d.aim, 0.0), np.where(used, np.sqrt(d.nominal), 0.0)
            parameters = np.r_[x, unit, aim, d.variance**-0.5, nominal, row_unit]
            if not (np.isfinite(parameters).all() and unit.all()):
                return False
            lower, upper = (balances.lower - x) / unit, (balances.upper - x) / unit
            found = self._solver(p=parameters, lbx=lower, ubx=upper, lbg=-slack, ubg=slack)
            move = np.nan_to_num(found["x"].full().ravel()) * unit
            x[:] = np.clip(x + move, balances.lower, balances.upper)
            if not self._solver.stats()["success"]:
                return False
            if (np.abs(move[d.layout.variable]) <= _CONVERGED * d.horizons.sigma)[used].all():
                break
        return True
