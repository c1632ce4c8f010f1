"""Weighted least squares on a period's totals, so that its sheet closes."""

import numpy as np

from rdr_stream.arrays import Bools, Floats

SIGNIFICANT = 3.0
"""An imbalance of more sigmas than this is shown as a loss, and is not spread over the meters."""

_ROUNDS = 50


def close(
    matrix: Floats, constants: Floats, terms: tuple[Floats, Floats, Floats], leaking: Bools
) -> tuple[Floats, Floats]:
    """Return the values nearest to the given ones at which matrix @ values + constants is zero
    at every node that does not leak, and their sigmas. `terms` are values, sigmas and floors."""
    given, sigmas, floors = terms
    given, spread, holds = given.copy(), sigmas.copy(), ~leaking
    for _ in range(_ROUNDS):
        rows = matrix[holds] * spread
        sizes = np.linalg.norm(rows, axis=1)
        sizes[sizes == 0] = 1.0
        left, singular, right = np.linalg.svd(rows / sizes[:, None], full_matrices=False)
        rank = np.count_nonzero(singular > 1e-11)
        whiten, right = left[:, :rank] / singular[:rank], right[:rank]
        misfit = whiten.T @ ((matrix[holds] @ given + constants[holds]) / sizes)
        values = given - spread * (right.T @ misfit)
        scores = np.abs(whiten @ misfit) / np.maximum(np.linalg.norm(whiten, axis=1), 1e-300)
        if len(scores) and scores.max() > SIGNIFICANT:
            holds[np.flatnonzero(holds)[scores.argmax()]] = False
        elif (below := (values < floors) & (spread > 0)).any():
            given[below], spread[below] = floors[below], 0.0
        else:
            break
    kept = np.clip(1 - (right**2).sum(axis=0), 0, 1)
    return values, sigmas * np.sqrt(kept)
