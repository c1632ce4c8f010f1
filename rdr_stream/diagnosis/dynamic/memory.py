"""What the scans before the window say: a filter that runs two scans behind the newest.

It gives the window its start, so that a state or a constant is known from more than one window, and
its innovations are the evidence of faults. It takes each input afresh from every sample, so neither
depends on the plant holding still.

A fault in force adds two columns to every node: an *offset*, which is the sensor's bias or the
leak, and its slope. The samples stay in use, so no redundancy is lost.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from rdr_stream.arrays import Floats
from rdr_stream.estimation.dynamic.rotations import invert, triangulate

LAG = 2
"""By then the window has told an outlier from the first sample of a step."""
SPAN = 1000
"""The scans over which knowledge fades, so that a constant may creep, as fouling does."""
PINNED = 1e-5
"""In scales: the doubt about an offset or a slope that no fault has freed."""


class Change(NamedTuple):
    """One of the explanations of a departure, as the bank has tested it."""

    signature: Floats
    """What a unit of it has added to the right-hand side of the newest triangle."""
    size: float
    information: float
    chance: float
    cause: int | None = None
    """The cause whose offset takes it up, if any."""
    level: float = 1.0
    slope: float = 0.0
    """What a unit of it adds to that offset by now, and to its slope."""


class Memory:
    """Entry k of the lists is for node k of the window, given the samples up to that node."""

    def __init__(self, centre: Floats) -> None:
        self.width = len(centre)
        """Of a node without the offsets."""
        self.centres, self.triangles = [centre.copy()], [np.zeros((len(centre), len(centre) + 1))]
        self.offsets: list[int] = []
        """The cause of each pair of further columns."""
        self.scale, self.reach = np.zeros(0), np.zeros(0)
        """For each further column: a change that matters, and the doubt that fading stops at."""

    @property
    def head(self) -> int:
        return len(self.triangles) - 1

    def column(self, cause: int) -> int:
        return self.width + 2 * self.offsets.index(cause)

    def add(self, centre: Floats, triangle: Floats) -> None:
        self.centres.append(centre.copy())
        self.triangles.append(triangle.copy())

    def drop_oldest(self, count: int) -> None:
        del self.centres[:count], self.triangles[:count]

    def belief(self, scale: Floats) -> tuple[Floats, Floats]:
        """Return the newest mean, and a root of its covariance. `scale` is of the plain columns."""
        triangle = self.triangles[-1]
        root = invert(triangle, self._scales(scale))
        return self.centres[-1] + root @ triangle[:, -1], root

    def _scales(self, scale: Floats) -> Floats:
        return np.concatenate((scale[: self.width], self.scale))

    # The methods below change the newest entry only, and must follow `drop_oldest(head)`.

    def carry(self, cause: int, scale: float, pace: float) -> None:
        """Give a cause its two columns, pinned at zero."""
        scales, n = np.array([scale, scale / pace / SPAN]), len(self.centres[0])
        triangle = np.zeros((n + 2, n + 3))
        triangle[:n, :n], triangle[:n, -1] = self.triangles[0][:, :n], self.triangles[0][:, n]
        triangle[n:, n:-1] = np.diag(1 / (PINNED * scales))
        self.centres[0], self.triangles[0] = np.r_[self.centres[0], 0.0, 0.0], triangle
        self.offsets.append(cause)
        self.scale, self.reach = np.r_[self.scale, scales], np.r_[self.reach, PINNED * scales]

    def release(self, cause: int, scale: Floats) -> list[int]:
        """Forget a cause's columns, and return those that are left."""
        first, n = self.column(cause), len(self.centres[0])
        kept = [j for j in range(n) if j not in (first, first + 1)]
        order = [first, first + 1, *kept]
        triangle = triangulate(self.triangles[0][:, [*order, n]], self._scales(scale)[order])
        self.centres[0], self.triangles[0] = self.centres[0][kept], triangle[2:, 2:].copy()
        extra = np.array(kept[self.width :], np.int64) - self.width
        self.scale, self.reach = self.scale[extra], self.reach[extra]
        self.offsets.remove(cause)
        return kept

    def absorb(self, changes: list[Change], scale: Floats) -> None:
        """Correct the memory for a change that it had not known of (Willsky and Jones 1976).

        Where several would explain it, each gets its share by its chance, and the doubt between
        them stays in the covariance.
        """
        triangle, count = self.triangles[0], len(changes)
        n = len(triangle)
        rows = np.zeros((n + count + 1, count + n + 1))
        rows[:n, count:] = triangle
        for i, change in enumerate(changes):
            rows[:n, i] = change.signature
            if change.cause is not None:
                j = self.column(change.cause)
                gains = np.array([change.level, change.slope])
                rows[:n, i] -= triangle[:, j : j + 2] @ gains
                self.reach[j - self.width : j - self.width + 2] += np.abs(gains * change.size)
            root = math.sqrt(change.chance)
            rows[n + i, i], rows[n + i, -1] = 1 / (root * change.size), root
            rows[-1, i] = 1 / change.size
        rows[-1, -1] = 1.0
        rows[-1] *= abs(changes[0].size) * math.sqrt(changes[0].information)
        sizes = np.abs([change.size for change in changes])
        merged = triangulate(rows, np.concatenate((sizes, self._scales(scale))))
        self.triangles[0] = merged[count:, count:].copy()

    def seed(self, columns: list[int], mean: Floats, root: Floats, scale: Floats) -> None:
        """Know only these columns, with this mean and root of their covariance."""
        self.centres[0][columns] = mean
        rows = np.zeros((len(columns), len(self.centres[0]) + 1))
        norms = np.linalg.norm(root, axis=1)
        upper = np.asarray(np.linalg.qr((root / norms[:, None]).T, "r"))
        rows[:, columns] = np.linalg.inv(upper.T) / norms
        self.triangles[0] = triangulate(rows, self._scales(scale))

    def state(self) -> dict[str, Any]:
        names = "centres", "triangles", "offsets", "scale", "reach"
        return {name: getattr(self, name) for name in names}

    def restore(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            setattr(self, name, value.copy())
