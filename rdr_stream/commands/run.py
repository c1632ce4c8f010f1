"""`rdr-stream run`: the daemon."""

from pathlib import Path
from typing import Annotated

import typer


def run(
    settings: Annotated[
        Path, typer.Argument(metavar="SETTINGS", help="The settings file, in TOML.")
    ],
    check: Annotated[
        bool, typer.Option("--check", help="Check the settings and the plant files, and stop.")
    ] = False,
    discard_snapshot: Annotated[
        list[str] | None,
        typer.Option(
            metavar="PLANT", help="Start this plant afresh if its snapshot cannot be used."
        ),
    ] = None,
) -> None:
    """Reconcile readings from Kafka or MQTT, and publish the results.

    SIGTERM or Ctrl-C stops the daemon cleanly. SIGHUP reloads the plant files.
    """
    from rdr_stream.daemon.signals import Signals

    signals = None if check else Signals()

    from rdr_stream.daemon.service import check_only, serve

    if signals is None:
        check_only(settings)
    else:
        serve(settings, discard_snapshot or (), signals)
