"""Fill numba's cache, so that the tests' many processes do not each compile for themselves."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from importlib import import_module

from rdr_sim.benchmarks import find_plant
from rdr_sim.scenario import load_scenario
from rdr_sim.scoring import score_run


def run(*names):
    for name in names:
        for diagnosis in (True, False):
            score_run(replace(find_plant(name), diagnosis=diagnosis), load_scenario(name))


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        for job in [pool.submit(run, "smn"), pool.submit(run, "cstr", "hen")]:
            job.result()
    import_module("tests.support.warm")
