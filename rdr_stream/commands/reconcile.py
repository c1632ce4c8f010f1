"""rdr-stream reconcile: a file of readings through the engine."""

import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from rdr_stream.commands import data_file
from rdr_stream.formats.files.options import FileOptions


def reconcile(
    plant: Annotated[Path, typer.Argument(metavar="PLANT", readable=False, help="The plant file.")],
    data: data_file.Data,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="OUT",
            readable=False,
            help="Write the results to this .jsonl, .csv or .parquet file, not to standard output.",
        ),
    ] = None,
    report: Annotated[
        Path | None,
        typer.Option(metavar="FILE", readable=False, help="Also write a report, as one HTML file."),
    ] = None,
    timezone: data_file.Timezone = None,
    time_format: data_file.Times = None,
    decimal: data_file.Decimal = None,
    quality: data_file.Quality = None,
    encoding: data_file.Encoding = None,
    sheet: data_file.SheetName = None,
    message_format: data_file.Format = None,
) -> None:
    """Reconcile a file of readings: one result a scan.

    The file's form is found from its content. Where that leaves a doubt, the command stops and
    names the option that settles it.
    """
    options = FileOptions(timezone, time_format, decimal, quality, encoding, sheet, message_format)
    try:
        summary = _run(plant, data, None if str(output) == "-" else output, report, options)
    except BrokenPipeError:
        # The reader has all that it wants, as with `| head`.
        return
    print(*summary, sep="\n", file=sys.stderr)


def _run(
    plant_path: Path, data_path: Path, output: Path | None, page: Path | None, options: FileOptions
) -> list[str]:
    from rdr_stream.commands.summary import Summary
    from rdr_stream.formats.files.output import refuse_overwriting, replacing
    from rdr_stream.formats.files.reader import read_file
    from rdr_stream.formats.files.results.writers import results_file
    from rdr_stream.formats.files.run import Run
    from rdr_stream.plant.load import load_plant
    from rdr_stream.web.report import Report

    plant = load_plant(plant_path)
    targets = [path for path in (output, page) if path]
    inputs = [plant_path, data_path, *([Path(options.format)] if options.format else [])]
    for number, target in enumerate(targets):
        refuse_overwriting(target, inputs + targets[:number])
    with ExitStack() as stack:
        # Both are opened first, so that a wrong name fails before the work.
        page_file = page and stack.enter_context(replacing(page))
        write = stack.enter_context(results_file(output, plant))
        with data_file.progress("Reading") as advance:
            data = stack.enter_context(read_file(data_path, plant, options, advance))
        summary = Summary(plant, data)
        report = page and Report(plant)
        shown = output is not None or not sys.stdout.isatty()
        with data_file.progress("Reconciling", data.readings.count, shown=shown) as advance:
            for results in Run(plant, data, advance):
                write(results)
                summary.record(results)
                if report:
                    for result in results:
                        report.record(result)
        if page_file and report:
            page_file.write(report.html().encode())
    return summary.lines() + [f"Wrote {target}." for target in targets]
