"""How large a dynamic plant's fault must be to be named."""

from scipy.special import ndtri

GATE, ROUNDS, POWER = 3.5, 32, 0.95
SMALLEST_BIAS, SMALLEST_LEAK = 1.5, 0.75


def threshold(causes: int) -> float:
    return max(5.0, float(-ndtri(1e-5 / (4 * causes))))
