"""Trials of one method on simulated data. A trial is one estimate of the whole plant."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from rdr_sim.meters.noise import ErrorSource
from rdr_sim.process.start import starting_state
from rdr_sim.scenario import Scenario
from rdr_sim.scoring import reconcile_blocks
from rdr_sim.simulation import Meters, observe_blocks, sent, true_states
from rdr_sim.truth import Truths
from rdr_stream.arrays import Bools, Floats
from rdr_stream.errors import InputError
from rdr_stream.estimation.interface import Window
from rdr_stream.estimation.location import locate
from rdr_stream.estimation.steady import SteadySolver
from rdr_stream.plant.model import Plant

_BATCHES = 50
"""Standard errors come from the spread between batches, so there are this many at least."""
_BATCH_SAMPLES = 1_000_000
_FEWEST_RUNS = 5
"""Fewer runs of a scenario would say too little of their spread."""
_LONGEST_RUN = 100_000
_UPSET = 8.0
_RUN_HORIZONS = 20
"""The length of a run whose scenario has no end."""


@dataclass(frozen=True, slots=True)
class Batch:
    """Trials that are independent of every other batch's. Errors are in sigmas."""

    errors: Floats
    """Of the samples that each trial judges: trials by samples by sensors."""
    gross: Bools
    estimates: Floats
    """The estimates' errors: trials by 1 by sensors, and NaN where there was no solution."""
    seconds: float

    @property
    def residuals(self) -> Floats:
        return np.abs(self.errors - self.estimates)


def window_trials(plant: Plant, scenario: Scenario, trials: int, seed: int) -> Iterator[Batch]:
    """The papers' experiment: independent full horizons of a steady state, with known sigmas."""
    meters, solver = Meters(plant), SteadySolver(plant)
    state = starting_state(plant, scenario)
    levels, sigmas = state[meters.variables], meters.sigmas(state)
    source = ErrorSource(plant, scenario, np.random.default_rng(seed))
    count = np.full(len(levels), plant.horizon)
    window = Window(
        samples=np.empty((len(levels), plant.horizon)),
        count=count,
        sigma=sigmas,
        location=np.empty(len(levels)),
        weight=count.astype(float),
        open_nodes=np.zeros(len(plant.nodes), dtype=bool),
    )

    def estimate(samples: Floats) -> Floats | float:
        window.samples[:] = samples.T
        locate(window.samples, count, sigmas, window.location)
        solution = solver.solve(window)
        return math.nan if solution.failure else solution.values[meters.variables]

    # Compiling and factorising are not timed. A linear solver puts some off until an imbalance.
    upset = np.resize([_UPSET, -_UPSET, 0.0], len(levels)) if plant.balances.linear else 0.0
    estimate(np.tile(levels + upset * sigmas, (plant.horizon, 1)))
    size = max(1, min(trials // _BATCHES, _BATCH_SAMPLES // window.samples.size))
    for done in range(0, trials, size):
        errors, gross = source.windows(min(size, trials - done))
        horizons = levels + sigmas * errors
        estimates = np.empty((len(errors), 1, len(levels)))
        began = time.process_time()
        for trial, samples in enumerate(horizons):
            estimates[trial] = estimate(samples)
        seconds = time.process_time() - began
        yield Batch(errors, gross, (estimates - levels) / sigmas, seconds)


def stream_trials(plant: Plant, scenario: Scenario, trials: int, seed: int) -> Iterator[Batch]:
    """Runs of a scenario through the engine. Each scan with a full horizon is a trial."""
    plant = replace(plant, diagnosis=False)
    scenario = with_an_end(plant, scenario)
    variables = Meters(plant).variables
    index = {sensor.tag: place for place, sensor in enumerate(plant.sensors)}
    warm_up = plant.horizon - 1
    states = list(true_states(plant, scenario, seed))
    for run in range(_run_count(plant, scenario, trials)):
        observed = observe_blocks(plant, scenario, states, seed * 10**9 + run)
        blocks = list(sent(plant, scenario, observed))
        if run == 0:
            list(reconcile_blocks(plant, blocks[:1]))  # Compiling is not timed.
        began = time.process_time()
        pairs = list(reconcile_blocks(plant, blocks))
        seconds = (time.process_time() - began) * (1 - warm_up / len(states))

        truths = reduce(Truths.joined, (block.truths for block in blocks))
        estimates, gross = np.full(truths.measured.shape, np.nan), truths.outliers
        for results, own in pairs:
            estimates[own.scans] = results.values[:, variables]
        for scan, faults in enumerate(truths.faults):
            gross[scan, [index[fault.name] for fault in faults if fault.name in index]] = True
        errors, missed = (
            [truths.measured, estimates] - truths.values[:, variables]
        ) / truths.sigmas
        yield Batch(errors[warm_up:, None], gross[warm_up:, None], missed[warm_up:, None], seconds)


def with_an_end(plant: Plant, scenario: Scenario | None) -> Scenario:
    scenario = scenario or Scenario()
    scans = max(scenario.scans or _RUN_HORIZONS * plant.horizon, plant.horizon)
    if scans > _LONGEST_RUN:
        raise InputError(
            f"{scenario.where('scans')}: a study repeats its scenario, which may have at most "
            f"{_LONGEST_RUN:,} scans. Shorten it, and ask for more --trials."
        )
    return scenario.model_copy(update={"scans": scans})


def _run_count(plant: Plant, scenario: Scenario, trials: int) -> int:
    return max(_FEWEST_RUNS, math.ceil(trials / ((scenario.scans or 0) - plant.horizon + 1)))
