"""Run a subcommand, and turn whatever goes wrong into a message and an exit status."""

import gc
import io
import os
import signal
import sys
import threading
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from gpucluster.cli.options import parse
from gpucluster.tables.messages import Mistake, say

STDOUT = 1
FAILED, INTERRUPTED, PIPE_CLOSED = 1, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or the process's, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a terminal may lack a column name's letters
    try:
        status = _dispatch(sys.argv[1:] if argv is None else argv)
        sys.stdout.flush()
    except KeyboardInterrupt:
        say("\nInterrupted." if sys.stderr.isatty() else "Interrupted.")  # below any bar
        return INTERRUPTED
    except BrokenPipeError:
        _discard_output()
        return PIPE_CLOSED
    except BaseException as error:  # a panic in a Rust library is no Exception
        if os.environ.get("GPUCLUSTER_DEBUG"):
            raise
        say(f"error: {_explain(error)}")
        if isinstance(error, OSError) and error.filename is None:
            _discard_output()
        return FAILED
    return status


def _dispatch(argv: Sequence[str]) -> int:
    try:
        with _exit_on_termination():
            return _run(parse(argv))
    except SystemExit as stop:  # how argparse ends after --help or a wrong option
        return int(stop.code or 0)


def _run(options: Namespace) -> int:
    if options.command == "doctor":
        return import_module("gpucluster.cli.doctor").run(as_json=options.json)
    if options.command == "methods":
        return import_module("gpucluster.cli.methods").run(options.method)
    with _without_collections():
        command = import_module(f"gpucluster.cli.{options.command}")
    with TemporaryDirectory(prefix="gpucluster-", ignore_cleanup_errors=True) as scratch:
        with _plain_warnings():
            command.run(options, Path(scratch))
        return 0


def _explain(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    # These are the library's ways of refusing input, and they carry their own remedies.
    if isinstance(error, Mistake | ValueError | MemoryError | ImportError | RuntimeError):
        return str(error) or "Out of memory. Use fewer columns or rows."
    return f"{type(error).__name__}: {error}\nSet GPUCLUSTER_DEBUG=1 to see where this happened."


def _discard_output() -> None:
    """Keep Python from failing again at exit, when it flushes a stream that cannot be written."""
    if sys.stdout is sys.__stdout__:
        os.dup2(os.open(os.devnull, os.O_WRONLY), STDOUT)


@contextmanager
def _without_collections() -> Iterator[None]:
    """Spare the garbage collector its sweeps over first imports, whose objects last to the end."""
    if "sklearn" in sys.modules or not gc.isenabled():  # called from a program, whose heap it is
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Show each warning once, without its file and line."""
    shown: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            say(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.showwarning = show
        # The command matches columns by name itself, and then passes bare arrays.
        warnings.filterwarnings("ignore", "X does not have valid feature names")
        yield


@contextmanager
def _exit_on_termination() -> Iterator[None]:
    """Unwind on SIGTERM, so that drafts and temporary files are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
