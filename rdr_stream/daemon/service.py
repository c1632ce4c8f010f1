"""`rdr-stream run` from start to end: settings, plants, bus, HTTP and the run loop."""

import gc
import logging
import os
import shlex
import sys
from collections.abc import Collection
from contextlib import AbstractContextManager, closing, nullcontext
from importlib.metadata import version
from pathlib import Path

from rdr_stream.daemon.jobs.resume import Orders
from rdr_stream.daemon.monitoring.logs import start_logging
from rdr_stream.daemon.plant_files import PlantFiles
from rdr_stream.daemon.settings import Settings
from rdr_stream.daemon.settings_file import doubts, load_settings, stray_variables
from rdr_stream.daemon.signals import Signals
from rdr_stream.daemon.wiring import open_bus
from rdr_stream.daemon.worker import Worker
from rdr_stream.engine.result import Result
from rdr_stream.errors import InputError, did_you_mean
from rdr_stream.web.api import is_old

log = logging.getLogger(__name__)


def check_only(path: Path) -> None:
    settings, files = _load(path, ())
    counts = f"plants: {len(files.plants)}, sources: {len(settings.sources)}"
    print(f"{path}: no mistake found ({counts}). No broker was asked.", file=sys.stderr)


def serve(path: Path, discard: Collection[str], signals: Signals) -> None:
    settings, files = _load(path, discard)
    skip_backlog = bool(settings.kafka and settings.kafka.start == "latest")
    orders = Orders(skip_backlog, discard, settings.max_ahead)
    with open_bus(settings, lambda: files.plants) as (source, store):
        worker = Worker(
            settings, files.plants, source, store, orders=orders, read_plants=files.reload
        )
        if settings.topics_on("kafka"):
            worker.watches.recovery = lambda plant: shlex.join(
                ["rdr-stream", "reconcile", str(files.path_of(plant)), "--settings", str(path)]
            )
        with worker.serving() as http, _serving_opcua(settings, files, worker):
            signals.pass_to(worker)
            log.info("rdr-stream %s serves its page at %s", version("rdr-stream"), http.url)
            calm_the_collector()
            _run(worker)
    log.info("Stopped.")


def _serving_opcua(
    settings: Settings, files: PlantFiles, worker: Worker
) -> AbstractContextManager[object]:
    if settings.opcua_server is None:
        if settings.output.transport is None:
            log.warning("Results reach only the live page. Add [opcua_server], [kafka] or [mqtt].")
        return nullcontext()
    from rdr_stream.transports.opcua.server import ResultServer

    def newest(plant: str) -> Result | None:
        return shown.latest if (shown := worker.board.find(plant)) else None

    def is_live(plant: str) -> bool:
        shown = worker.board.find(plant)
        return shown is not None and worker.is_connected() and not is_old(shown)

    server = ResultServer(settings.opcua_server, lambda: files.plants, newest, is_live)
    log.info("It serves its results at %s", settings.opcua_server.url)
    return closing(server)


def calm_the_collector() -> None:
    """The libraries' objects never die, and readings in their thousands die without its help."""
    gc.freeze()
    gc.set_threshold(50_000, 10, 10)


def _run(worker: Worker) -> None:
    try:
        worker.run()
    except InputError:
        raise
    except Exception:
        log.critical("An error in rdr-stream stops the daemon. Nothing is lost.", exc_info=True)
        sys.exit(1)


def _load(path: Path, discard: Collection[str]) -> tuple[Settings, PlantFiles]:
    settings = load_settings(path, os.environ)
    start_logging(settings.log)
    for name in stray_variables(os.environ):
        log.warning("%s sets nothing. Settings are spelled like RDR_KAFKA__BROKERS.", name)
    for doubt in doubts(settings):
        log.warning("%s: %s", path, doubt)
    files = PlantFiles(settings.plants, path)
    known = [plant.name for plant in files.plants]
    named = [(f"{path}: sources[{n}].plant", s.plant) for n, s in enumerate(settings.sources, 1)]
    for n, source in enumerate(settings.sources, 1):
        named += [(f"{path}: sources[{n}].plants", name) for name in source.plants or ()]
    for place, plant in (*named, *(("--discard-snapshot", name) for name in discard)):
        if plant is not None and plant not in known:
            raise InputError(
                f'{place}: no plant file has the name "{plant}"{did_you_mean(plant, known)} '
                "Use the name that the plant file gives."
            )
    return settings, files
