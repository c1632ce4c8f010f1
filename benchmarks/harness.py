"""What the benchmarks share: a figure beside its target, and timing that bears a busy machine."""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Figure:
    name: str
    value: float
    unit: str = "x"
    at_least: float | None = None
    at_most: float | None = None
    detail: str = ""
    """What stands behind the value, such as the two times of a ratio."""

    @property
    def met(self) -> bool:
        return (self.at_least is None or self.value >= self.at_least) and (
            self.at_most is None or self.value <= self.at_most
        )

    @property
    def target(self) -> str:
        limits = (("at least", self.at_least), ("at most", self.at_most))
        return ", ".join(f"{words} {limit:g}" for words, limit in limits if limit is not None)

    def __str__(self) -> str:
        digits = 0 if abs(self.value) >= 100 else 1 if abs(self.value) >= 10 else 2
        verdict = f" [{self.target}: {'met' if self.met else 'MISSED'}]" if self.target else ""
        detail = f" ({self.detail})" if self.detail else ""
        return f"{self.name}: {self.value:,.{digits}f} {self.unit}{verdict}{detail}"


def best_times(
    *contenders: Callable[[], object],
    rounds: int = 5,
    clock: Callable[[], float] = time.process_time,
) -> list[float]:
    """Return the seconds that each contender takes in its best round.

    They take turns, so that a slow spell of the machine falls on all alike. The clock is this
    process's CPU time unless another is given. Warm them up first, and let each run for 10 ms
    or more.
    """
    best = [math.inf] * len(contenders)
    for _ in range(rounds):
        for i, contender in enumerate(contenders):
            start = clock()
            contender()
            best[i] = min(best[i], clock() - start)
    return best


def show(figures: Iterable[Figure]) -> None:
    for figure in figures:
        print(figure, flush=True)
