"""rdr-stream audit: what a log says of each meter."""

import sys
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rdr_stream.commands import data_file
from rdr_stream.commands.groups import with_groups
from rdr_stream.errors import InputError, did_you_mean

if TYPE_CHECKING:
    from rdr_stream.audit.audit import Audit, Audited
    from rdr_stream.formats.files.reader import DataFile
    from rdr_stream.formats.files.run import Run
    from rdr_stream.plant.model import Plant


@with_groups
def audit(
    plant_path: Annotated[
        Path, typer.Argument(metavar="PLANT", readable=False, help="The plant file.")
    ],
    data_path: data_file.Data,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            readable=False,
            help="Also write every figure to this .json file; - is standard output.",
        ),
    ] = None,
    report: Annotated[
        Path | None,
        typer.Option(metavar="FILE", readable=False, help="Also write a report, with plots."),
    ] = None,
    trial_scans: Annotated[
        int | None,
        typer.Option(
            min=0,
            metavar="N",
            help="Leave meters out of the first N scans. [default: by the plant's size]",
        ),
    ] = None,
    meter: Annotated[
        list[str] | None,
        typer.Option(metavar="TAG", help="Leave out only this meter. May be repeated."),
    ] = None,
    *,
    options: data_file.Flags,
) -> None:
    """Tell what a log says of each meter, and compare our values with classical least squares."""
    import msgspec

    from rdr_stream.audit.audit import Audit
    from rdr_stream.commands.audit_text import audit_lines
    from rdr_stream.commands.summary import reading_lines
    from rdr_stream.formats.files.output import refuse_overwriting, replacing, standard_output
    from rdr_stream.formats.files.reader import read_file
    from rdr_stream.formats.files.run import Run
    from rdr_stream.plant.load import load_plant
    from rdr_stream.web.report import Report

    plant, piped = load_plant(plant_path), str(output) == "-"
    follower = Audit(plant, trial_scans, _sensors(plant, meter or []))
    targets = [path for path in (None if piped else output, report) if path]
    inputs = [plant_path, data_path, *([Path(options.format)] if options.format else [])]
    for number, target in enumerate(targets):
        refuse_overwriting(target, inputs + targets[:number])
    if output in targets and output.suffix.lower() not in (".json", ""):
        raise InputError(f"{output}: -o writes JSON. End the name in .json, or use --report.")
    with ExitStack() as stack:
        # Both are opened first, so that a wrong name fails before the work.
        file = output and stack.enter_context(standard_output() if piped else replacing(output))
        page_file, page = (
            report and stack.enter_context(replacing(report)),
            report and Report(plant),
        )
        with data_file.progress("Reading") as advance:
            data = stack.enter_context(read_file(data_path, plant, options, advance))
        with data_file.progress("Reconciling", data.readings.count) as advance:
            for results in (run := Run(plant, data, advance)):
                follower.record(results)
                if page:
                    page.record(results)
        audited = finish(follower, run, data)
        if file:
            file.write(msgspec.json.format(msgspec.json.encode(audited.outcome)) + b"\n")
        if page_file and page:
            page_file.write(page.html(audited).encode())
    print(*reading_lines(data), sep="\n", file=sys.stderr)
    print(*audit_lines(audited.outcome), sep="\n", file=sys.stderr if piped else sys.stdout)
    for target in targets:
        print(f"Wrote {target}.", file=sys.stderr)


def finish(follower: "Audit", run: "Run", data: "DataFile", shown: bool = True) -> "Audited":
    """Run the trial of an audit that has followed the run."""
    habits, count = run.reconciler.habits(), data.readings.count
    with data_file.progress("Leaving meters out", count, shown=shown) as advance:
        return follower.finish(data.readings.blocks(), habits, lambda s: advance(int(s * count)))


def _sensors(plant: "Plant", tags: list[str]) -> list[int]:
    index = {sensor.tag: number for number, sensor in enumerate(plant.sensors)}
    for tag in tags:
        if tag not in index:
            raise InputError(
                f"--meter: the plant has no sensor {tag!r:.80}{did_you_mean(tag, index)} "
                "Spell it as the plant file does."
            )
    return [index[tag] for tag in tags]
