"""rdr-stream init: a draft of a plant file from a file of readings."""

import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from rdr_stream.commands import data_file
from rdr_stream.commands.groups import with_groups
from rdr_stream.commands.init_opcua import draft_from_server, names_a_server
from rdr_stream.errors import InputError
from rdr_stream.formats.files.output import is_device, replacing, standard_output


@with_groups
def init(
    data: data_file.Data,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="PLANT",
            readable=False,
            help="Write the draft to this new file, not to standard output.",
        ),
    ] = None,
    *,
    options: data_file.Flags,
) -> None:
    """Draft a plant file from a file of readings.

    It lists each tag with a typical sigma, to be replaced from the meter's data sheet, and
    leaves the balances to you. To browse an OPC UA server, give as DATA its address, as
    opc.tcp://HOST:PORT#FOLDER, or a settings file with its security.
    """
    from rdr_stream.commands.summary import reading_lines
    from rdr_stream.formats.files.draft import draft_plant
    from rdr_stream.formats.files.reader import read_file

    output = None if str(output) == "-" else output
    if output and os.path.exists(output) and not is_device(output):
        raise InputError(
            f"{output}: exists, and may hold your work. Remove it or choose another name."
        )
    if names_a_server(data):
        draft, told = draft_from_server(data, output)
    else:
        with data_file.progress("Reading") as step, read_file(data, None, options, step) as file:
            draft = draft_plant((output or data).name.partition(".")[0], file)
        told = reading_lines(file)
    with suppress(BrokenPipeError), replacing(output) if output else standard_output() as target:
        target.write(draft.encode())
    next_step = (
        "The sigmas are only typical ones: replace them from the meters' data sheets.\n"
        f"Add the balances to {output or 'the draft'}, then run rdr-stream check on it."
    )
    print(*told, next_step, sep="\n", file=sys.stderr)
