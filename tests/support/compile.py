"""Fill numba's cache, so that the tests' many processes do not each compile for themselves.

Kernels share their parts only within a process. So one takes all that solves a steady plant, and
the other takes the rest.
"""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np

from rdr_sim.benchmarks import find_plant
from rdr_sim.scoring import score_run
from rdr_stream.engine.estimator import Scans
from rdr_stream.engine.steady import SteadyEstimator
from rdr_stream.engine.surveys.typical import typical_survey

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(*names):
    for name in names:
        for diagnosis in (True, False):
            score_run(replace(find_plant(name), diagnosis=diagnosis), {"scans": 30})
        typical_survey(find_plant(name))


def steady():
    no_scans = Scans._make(np.zeros((0,) * rank) for rank in (1, 1, 1, 1, 1, 2, 2, 2, 1))
    SteadyEstimator(find_plant("smn")).estimate(no_scans)
    run("smn", "hen", "pai-fisher", EXAMPLES / "flotation.toml")


def rest():
    run("cstr", EXAMPLES / "tank-farm.toml")


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        for job in [pool.submit(steady), pool.submit(rest)]:
            job.result()
    import_module("tests.support.warm")
