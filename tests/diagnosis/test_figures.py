"""The figures of docs/diagnosis.md, on fewer seeds."""

import pytest

from benchmarks import diagnosis


@pytest.mark.parametrize(
    ("study", "seeds"),
    [
        (diagnosis.steps, 12),
        (diagnosis.ramps, 6),
        (diagnosis.biases, 32),
        (diagnosis.drifts, 16),
        (diagnosis.frozen_and_leaks, 14),
        (diagnosis.steady, 8),
        (diagnosis.restless, 8),
    ],
)
def test_the_figures_are_met(study, seeds):
    figures = list(study(seeds))
    assert figures
    assert [str(figure) for figure in figures if not figure.met] == []
