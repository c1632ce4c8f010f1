"""The order in which to eliminate a pattern's rows: for little fill, and for the caches."""

import heapq

import numpy as np

from rdr_stream.arrays import Ints


def elimination_ranks(rows: int, first: Ints, second: Ints) -> Ints:
    """Rank the rows, of which each of `first` is linked to that of `second`, by minimum degree.

    SciPy has this order only inside SuperLU, which takes longer to import than a short file takes
    to reconcile, and which does not tell the elimination tree.
    """
    links: list[set[int]] = [set() for _ in range(rows)]
    for one, other in np.array([first, second]).T[first != second].tolist():
        links[one].add(other)
    # Of equal degrees, the lowest in the tree goes first, which keeps the tree shallow.
    height, latest, rank = [0] * rows, list(range(rows)), np.full(rows, -1)
    waiting = [(len(linked), 0, row) for row, linked in enumerate(links)]
    heapq.heapify(waiting)
    for turn in range(rows):
        degree, level, row = heapq.heappop(waiting)
        while rank[row] >= 0 or (degree, level) != (len(links[row]), height[row]):
            degree, level, row = heapq.heappop(waiting)
        rank[row] = turn
        for other in links[row]:
            links[other] |= links[row]
            links[other] -= {row, other}
            height[other] = max(height[other], level + 1)
            latest[other] = max(latest[other], latest[row])
            heapq.heappush(waiting, (len(links[other]), height[other], other))
    # Any order that keeps to the tree has the same fill. This one takes each row as soon as a sweep
    # through the plant file has passed all below it, so that it works on neighbouring memory.
    return np.argsort(np.lexsort((rank, np.array(latest))))
