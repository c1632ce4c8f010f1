"""The loss functions. To add one, name it in `_NAMES` and give it a branch in `_other_loss`.

Each is scaled to be r²/2 near zero, which moves no minimum and makes every weight start at 1.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from rdr_stream.arrays import Floats
from rdr_stream.jit import kernel

_NAMES = (
    (LS := 0, "ls"),
    (HUBER := 1, "huber"),
    (BIWEIGHT := 2, "biweight"),
    (WELSCH := 3, "welsch"),
    (CORRENTROPY := 4, "correntropy"),
    (QWLS := 5, "qwls"),
    (CAUCHY := 6, "cauchy"),
    (FAIR := 7, "fair"),
    (LOGISTIC := 8, "logistic"),
    (LORENTZIAN := 9, "lorentzian"),
    (HAMPEL := 10, "hampel"),
    (CONTAMINATED_NORMAL := 11, "contaminated_normal"),
)
HUBER_C = 1.345
BIWEIGHT_C = 4.68


@kernel
def loss_at(code: int, residual: float) -> tuple[float, float, float]:
    """Return rho, the weight psi / r and the curvature psi' at a residual in sigmas."""
    if code == BIWEIGHT:  # c²/6 (1 - (1 - r²/c²)³), level beyond c
        u = 1 - residual * residual * (1 / BIWEIGHT_C**2)
        u = u if u > 0 else 0.0
        return BIWEIGHT_C**2 / 6 * (1 - u * u * u), u * u, u * (5 * u - 4)
    r = min(abs(residual), 1e100)  # Its powers must stay finite.
    if code == LS or (code == HUBER and r <= HUBER_C):
        return r * r / 2, 1.0, 1.0
    if code == HUBER:  # c (|r| - c/2)
        return HUBER_C * (r - HUBER_C / 2), HUBER_C / r, 0.0
    return _other_loss(code, r)


@kernel
def _other_loss(code: int, r: float) -> tuple[float, float, float]:
    """Kept apart, so that `loss_at` is short enough to be compiled into its callers' loops."""
    if code in (WELSCH, CORRENTROPY):  # k/2 (1 - exp(-r²/k)); k is c² and 2c² respectively
        k = 2.98**2 if code == WELSCH else 2 * 2.05**2
        w = math.exp(-r * r / k)
        return k / 2 * (1 - w), w, w * (1 - 2 * r * r / k)
    if code == QWLS:  # r² / (2 + c|r|)
        u = 1 / (2 + 0.89 * r)
        return r * r * u, u * (1 + 2 * u), 8 * u * u * u
    if code == CAUCHY:  # c²/2 ln(1 + r²/c²)
        u = (r / 2.3849) ** 2
        w = 1 / (1 + u)
        return 2.3849**2 / 2 * math.log1p(u), w, w * (2 * w - 1)
    if code == FAIR:  # c² (|r|/c - ln(1 + |r|/c))
        u = r / 1.3998
        w = 1 / (1 + u)
        return 1.3998**2 * (u - math.log1p(u)), w, w * w
    if code == LOGISTIC:  # 2c² (2 ln(1 + exp(r/c)) - r/c - 2 ln 2), written so as not to overflow
        u = max(r / (2 * 0.602), 1e-100)
        t = math.tanh(u)
        return 4 * 0.602**2 * (u - math.log1p(t)), t / u, 1 - t * t
    if code == LORENTZIAN:  # c² (1 - 1 / (1 + r²/(2c²)))
        u = 1 / (1 + r * r / (2 * 2.6**2))
        return 2.6**2 * (1 - u), u * u, u * u * (4 * u - 3)
    if code == HAMPEL:  # psi rises to a, stays there until b and falls to zero at c
        a, b, c = 1.35, 2.7, 5.4
        if r <= a:
            return r * r / 2, 1.0, 1.0
        if r <= b:
            return a * (r - a / 2), a / r, 0.0
        u = max(c - r, 0.0) / (c - b)
        return a * (b - a / 2 + (c - b) * (1 - u * u) / 2), a * u / r, -a / (c - b) * (r < c)
    # The contaminated normal: -ln((1 - p) exp(-r²/2) + p/b exp(-r²/(2b²))).
    p, b = 0.235, 10.0
    gap, prior = 1 - 1 / b**2, (1 - p) * b / p
    odds = prior * math.exp(-gap * r * r / 2)  # That the sample comes from the narrow normal.
    narrow, peak = odds / (1 + odds), 1 / b**2 + gap * prior / (1 + prior)
    w = 1 / b**2 + gap * narrow
    rho = r * r / (2 * b**2) + math.log((1 + prior) / (1 + odds))
    return rho / peak, w / peak, (w - (gap * r) ** 2 * narrow * (1 - narrow)) / peak


@kernel
def _tabulate(code: int, residuals: Floats, table: Floats) -> None:
    for i in range(len(residuals)):
        table[0, i], table[1, i], table[2, i] = loss_at(code, residuals[i])


@dataclass(frozen=True)
class Loss:
    """A loss function of residuals in sigmas. Kernels call `loss_at(loss.code, r)`."""

    name: str
    code: int

    def rho(self, r: ArrayLike) -> Floats:
        return self._at(r)[0]

    def psi(self, r: ArrayLike) -> Floats:
        """The influence function, rho's derivative."""
        return np.asarray(r) * self.weights(r)

    def weights(self, r: ArrayLike) -> Floats:
        """psi / r."""
        return self._at(r)[1]

    def curvature(self, r: ArrayLike) -> Floats:
        """psi's derivative."""
        return self._at(r)[2]

    @cached_property
    def slope(self) -> float:
        """The mean of psi' at the normal, which equals the mean of r psi."""
        return float(_NORMAL @ (_GRID * self.psi(_GRID)))

    @cached_property
    def efficiency(self) -> float:
        """The variance of the mean over that of this loss's estimate, for many normal samples."""
        return self.slope**2 / float(_NORMAL @ self.psi(_GRID) ** 2) if self.code != LS else 1.0

    @cached_property
    def convex(self) -> bool:
        return bool((self.curvature(_GRID) >= 0).all())

    def _at(self, r: ArrayLike) -> Floats:
        residuals = np.array(r, dtype=np.float64)
        table = np.empty((3, residuals.size))
        _tabulate(self.code, residuals.ravel(), table)
        return table.reshape(3, *residuals.shape)


_GRID = np.linspace(-8, 8, 1601)
_NORMAL = np.exp(-(_GRID**2) / 2) / np.exp(-(_GRID**2) / 2).sum()

LOSSES = {name: Loss(name, code) for code, name in _NAMES}
METHODS = ("sim", "som", *LOSSES)
