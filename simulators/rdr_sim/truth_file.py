"""The truth as JSON Lines, one line a scan, and the results that are scored against it."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Literal, TypeVar

import msgspec
import numpy as np

from rdr_sim.truth import TrueFault, Truth
from rdr_stream.engine.result import Result
from rdr_stream.errors import InputError
from rdr_stream.formats.files.source import open_source
from rdr_stream.formats.files.tally import Tally
from rdr_stream.plant.model import Plant
from rdr_stream.times import format_time, parse_time

Line = TypeVar("Line")


class TruthLine(msgspec.Struct, kw_only=True):
    format: Literal[1] = 1
    plant: str
    scan: int
    time: str
    variables: dict[str, float]
    measured: dict[str, float | None]
    sigmas: dict[str, float]
    outliers: list[str]
    faults: list[TrueFault]


def encode_truth(plant: Plant, truth: Truth) -> bytes:
    tags = [sensor.tag for sensor in plant.sensors]
    names = [variable.name for variable in plant.variables]
    line = TruthLine(
        plant=plant.name,
        scan=truth.scan,
        time=format_time(truth.time),
        variables=dict(zip(names, truth.values.tolist(), strict=True)),
        measured=dict(zip(tags, truth.measured.tolist(), strict=True)),
        sigmas=dict(zip(tags, truth.sigmas.tolist(), strict=True)),
        outliers=[tags[sensor] for sensor in np.flatnonzero(truth.outliers)],
        faults=truth.faults,
    )
    return msgspec.json.encode(line) + b"\n"


def read_truths(path: Path, plant: Plant) -> Iterator[Truth]:
    tags = [sensor.tag for sensor in plant.sensors]
    known = {*tags, *plant.balances.names, *(plant.dynamics.names if plant.dynamics else ())}
    for where, line, time in _lines(
        path, TruthLine, "the file that `rdr-sim replay --truth` wrote"
    ):
        try:
            values = np.array([line.variables[variable.name] for variable in plant.variables])
            sigmas = np.array([line.sigmas[tag] for tag in tags])
            measured = np.array([line.measured[tag] for tag in tags], dtype=float)
        except KeyError as error:
            raise _other_plant(where, error.args[0]) from None
        if unknown := {*line.outliers, *(fault.name for fault in line.faults)} - known:
            raise InputError(
                f"{where}: the plant has no {min(unknown)!r:.80}. "
                "Score with the plant file that made it."
            )
        outliers = np.isin(tags, line.outliers)
        yield Truth(line.scan, time, values, sigmas, measured, outliers, line.faults)


def read_results(path: Path, plant: Plant) -> Iterator[tuple[float, Result]]:
    """Yield the plant's results after their times. A topic's dump may hold other plants' too."""
    for where, result, time in _lines(path, Result, "results as JSON Lines, one a scan"):
        if result.plant == plant.name:
            for variable in plant.variables:
                if variable.name not in result.variables:
                    raise _other_plant(where, variable.name)
            yield time, result


def _other_plant(where: str, name: str) -> InputError:
    return InputError(f"{where}: has no {name!r}. Score with the plant file that made it.")


def _lines(path: Path, kind: type[Line], wanted: str) -> Iterator[tuple[str, Line, float]]:
    decode = msgspec.json.Decoder(kind).decode
    with ExitStack() as cleanup:
        source = open_source(path, Tally(str(path)), cleanup)
        source.settle_encoding(None, ())
        for number, text in enumerate(source.lines(), 1):
            if not text.strip():
                continue
            where = f"{path}: line {number}"
            try:
                line = decode(text)
                time = parse_time(getattr(line, "time", None))
            except (ValueError, RecursionError, msgspec.DecodeError) as error:
                raise InputError(f"{where}: {error}. Give {wanted}.") from None
            yield where, line, time
