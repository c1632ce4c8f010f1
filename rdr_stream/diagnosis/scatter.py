"""How each cause's test value really scatters, which is seldom as the sigmas promise.

Sigmas in a plant file are often too small, and filtered signals repeat their errors from scan to
scan. Either makes a mean over many rounds wander more than white noise would, and that must not
pass for a fault. Differences between rounds show both, and are nearly blind to a fault itself.
"""

import math

import numpy as np

from rdr_stream.arrays import Floats, Ints, Records, copy_rows, record, words
from rdr_stream.jit import kernel

GROSS = 3.5
"""A test value of one round that errors within the sigmas do not reach, even if they all last."""

_MEMORY, _PRESUMED = 200, 10
_CLIP = 6.0
_SCATTER = record("z1 z2 z3 z4 near far", "rounds")
"""The last four test values, and half the mean squared difference over one round and over four."""


class Scatter:
    def __init__(self, causes: int) -> None:
        self._scatters = np.zeros(causes, _SCATTER)

    def take(self, score: Floats, information: Floats) -> None:
        _take(score, information, self._scatters)

    def limit(self, cause: int, rounds: float, threshold: float, held: float) -> float:
        """Return the test value that a mean must pass, where white noise would need `threshold`.

        The test's variance is `held` times that of one sample, where a sample serves many rounds.
        """
        *_, near, far, seen = self._scatters.item(cause)
        variance = max(1.0, (near * seen + _PRESUMED) / (seen + _PRESUMED))
        # Scatter beyond the sigmas is seldom normal, so it counts more than once.
        white = threshold * math.sqrt(variance * min(variance, 1.5) / rounds)
        if far <= near * (1.3 + 3 / math.sqrt(seen + 1)):
            return white
        # The variance of a long mean of first-order autoregressive errors.
        variance = max(1.0, far)
        long_run = variance * (2 * variance / max(near, 1e-9) - 1)
        wandering = threshold * math.sqrt(max(long_run, 0.0) / rounds)
        return max(white, min(wandering, GROSS * math.sqrt(variance / held)))

    def state(self) -> Ints:
        return words(self._scatters)

    def restore(self, state: Ints, moved: dict[int, int]) -> None:
        copy_rows(state, words(self._scatters), moved)


@kernel
def _take(score: Floats, information: Floats, scatters: Records) -> None:
    for i in range(len(score)):
        if information[i] > 0:
            s, z = scatters[i], score[i] / math.sqrt(information[i])
            if s.rounds == 0:
                s.z1 = s.z2 = s.z3 = s.z4 = z
            else:
                # The clip keeps a fault's onset from counting for much.
                most, share = _CLIP * max(s.far, s.near, 0.01), 1 / min(s.rounds, _MEMORY)
                most = most if s.rounds > _PRESUMED else 50.0
                s.near += (min((z - s.z1) ** 2 / 2, most) - s.near) * share
                s.far += (min((z - s.z4) ** 2 / 2, most) - s.far) * share
            s.z1, s.z2, s.z3, s.z4, s.rounds = z, s.z1, s.z2, s.z3, s.rounds + 1
