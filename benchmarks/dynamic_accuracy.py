"""How right the dynamic estimator is: the CSTR's error reduction, and a tank's moves and faults.

Everything is seeded, and runs through the engine. The CSTR is the simulator's; the tank's truth is
integrated by SciPy.
"""

from collections.abc import Iterator

import numpy as np

from benchmarks.harness import Figure, show
from tests.support.cstr import NAMES, STEP, errors, mean_ter
from tests.support.dynamic_plants import TANK, offset, still, waves

_SEEDS = 10


def _cstr() -> Iterator[Figure]:
    for diagnosis, label in ((False, "off"), (True, "on")):
        for method in ("ls", "welsch", "sim", "som"):
            ter = mean_ter(method, diagnosis)
            detail = ", ".join(f"{name} {each:.3f}" for name, each in zip(NAMES, ter, strict=True))
            detail += f", A0 without the step's scan {mean_ter(method, diagnosis, [STEP])[2]:.3f}"
            least = 0.8 if method == "welsch" else None
            name = f"CSTR, {method}, diagnosis {label}: error reduction on A"
            yield Figure(name, ter[0], "", at_least=least, detail=detail)
    followed = np.abs(errors("sim", True)[0][:, 32:45, 2]).max(axis=1) <= 0.15
    yield Figure(
        "CSTR: runs with A0 within 0.15 from scan 32 to 44", 100 * followed.mean(), "%", 90
    )


def _tank() -> Iterator[Figure]:
    walk = 10 + 0.06 * np.random.default_rng(0).normal(size=4000).cumsum()
    rigs = {
        "still": TANK.but(inputs=still),
        "waves": TANK.but(inputs=waves, held=False),
        "random walk": TANK.but(inputs=lambda time: {"Fin": walk[int(time)], "Fout": 10.0}),
        "steps": TANK,
    }
    for label, rig in rigs.items():
        run = rig.run(1000)
        faults = sum(event.event == "start" for result in run.results for event in result.events)
        detail = (
            f"V {run.rms('V', 20) / 0.5:.2f} sigma; "
            f"95% intervals cover Fin {run.coverage('Fin', 20):.0%}, "
            f"V {run.coverage('V', 20):.0%}; {faults} faults in 1,000 scans"
        )
        yield Figure(
            f"Tank, {label}: RMS error of Fin", run.rms("Fin", 20) / 0.2, "sigma", detail=detail
        )
    runs = [TANK.run(140, seed, offset("Fout", 0.8, 80)) for seed in range(_SEEDS)]
    faults = [run.results[-1].faults[0] for run in runs if run.results[-1].faults]
    named = sum("Fout" in fault.suspects + fault.alternatives for fault in faults)
    first = sum(fault.suspects[0] == "Fout" for fault in faults)
    delay = np.median([run.faulty()[0] - 80 for run in runs if run.faulty()])
    detail = f"first suspect in {first} of {_SEEDS}, after a median of {delay:g} scans"
    yield Figure(
        "Tank: runs that name a bias of 4 sigma on Fout",
        100 * named / _SEEDS,
        "%",
        95,
        detail=detail,
    )


def run() -> Iterator[Figure]:
    yield from _cstr()
    yield from _tank()


if __name__ == "__main__":
    show(run())
