"""What both programs do around a command: a user's mistake is one message and exit status 2."""

import atexit
import gc
import logging
import os
import sys

import typer

from rdr_stream.errors import InputError


def new_app(summary: str) -> typer.Typer:
    return typer.Typer(
        help=summary,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )


def run_app(app: typer.Typer) -> None:
    # The matrices are small or sparse, so a pool of BLAS threads only burns idle cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Nothing here has a use for pydantic's plug-ins, and finding them means reading every package.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    # Looking through the libraries' objects for garbage at the exit takes a tenth of a short run.
    atexit.register(gc.freeze)
    if sys.stderr and sys.stderr.isatty():
        compiler = logging.getLogger("rdr_stream.jit")
        compiler.addHandler(logging.StreamHandler())
        compiler.setLevel(logging.INFO)
        compiler.propagate = False
    try:
        app()
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
