"""Small plants from text, and columns of readings through them."""

import tomllib

import numpy as np

from benchmarks.engineering_cases import START, in_one_block
from rdr_stream import Reading
from rdr_stream.plant.load import compile_plant

CLASSICAL = 'estimator = { method = "ls", horizon = 1 }\ndiagnosis.enabled = false\n'


def plant(text):
    return compile_plant(tomllib.loads('name = "p"\n' + text), "p.toml")


def readings(columns, step=60.0, start=START):
    """A column is a list with None where the tag is silent, or one value for every scan."""
    scans = max(len(c) if np.ndim(c) else 1 for c in columns.values())
    return [
        Reading(tag, start + k * step, float(value))
        for k in range(scans)
        for tag, column in columns.items()
        if (value := column[k] if np.ndim(column) else column) is not None
    ]


def run(text, columns, step=60.0, start=START):
    return in_one_block(plant(text), readings(columns, step, start))


def values(results, name):
    return np.array([result.variables[name].value for result in results], float)


def sheets(results):
    return [sheet for result in results for sheet in result.totals]
