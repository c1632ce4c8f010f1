"""Correlated errors: pairs of sensors, checked to form a covariance that can exist."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations

import numpy as np

from rdr_stream.errors import did_you_mean
from rdr_stream.plant.model import Correlation
from rdr_stream.plant.schema import MAX_CORRELATED, CorrelationTable

Pairs = dict[tuple[int, int], float]


def add_pairs(pairs: Pairs, table: CorrelationTable, tags: Mapping[str, int]) -> None:
    """Enter each pair of the table's sensors. Raises ValueError with cause and remedy."""
    for tag in table.sensors:
        if tag not in tags:
            raise ValueError(f'unknown tag "{tag}"{did_you_mean(tag, tags)} Use keys of [sensors]')
    for one, other in combinations(table.sensors, 2):
        if one == other:
            raise ValueError(f'"{one}" stands twice. Name each sensor once')
        pair = min(tags[one], tags[other]), max(tags[one], tags[other])
        if pairs.setdefault(pair, table.r) != table.r:
            raise ValueError(f'"{one}" and "{other}" already have r = {pairs[pair]}. Keep one')


def check_pairs(pairs: Pairs, tags: Sequence[str]) -> tuple[Correlation, ...]:
    """Return the correlations, if each linked group's matrix is positive definite."""
    links: dict[int, dict[int, float]] = defaultdict(dict)
    for (first, second), r in pairs.items():
        links[first][second] = links[second][first] = r
    for group in _linked_groups(links):
        shown = ", ".join(tags[i] for i in group[:5]) + (" and others" if group[5:] else "")
        if len(group) > MAX_CORRELATED:
            raise ValueError(f"{shown} link over {MAX_CORRELATED} sensors. Drop the weakest links")
        matrix = np.array([[links[i].get(j, float(i == j)) for j in group] for i in group])
        if np.linalg.eigvalsh(matrix)[0] < 1e-9:
            raise ValueError(
                f"the coefficients of {shown} contradict each other (their matrix is not positive"
                " definite). Lower them, or give the missing pairs"
            )
    return tuple(Correlation(first, second, r) for (first, second), r in pairs.items() if r)


def _linked_groups(links: Mapping[int, Mapping[int, float]]) -> Iterator[list[int]]:
    seen: set[int] = set()
    for start in links:
        if start not in seen:
            seen.add(start)
            group = [start]
            for member in group:
                fresh = [other for other in links[member] if other not in seen]
                seen.update(fresh)
                group += fresh
            yield group
