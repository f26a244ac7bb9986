"""The `dmatorch` command: argument parsing only.

Each command is a module with a docstring, `EXAMPLES`, `add_arguments` and `run`. Heavy imports
wait until `run`, so that `--help` and `--version` answer at once.
"""

import argparse
import codecs
import importlib
import io
import os
import re
import signal
import sys
import threading
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

from dmatorch._version import __version__

__all__ = ["main"]

_COMMANDS = ("compare", "fit", "paper", "channels", "array", "estimate", "calibrate", "export")
_EPILOG = """examples:
  dmatorch compare --out runs/demo
  dmatorch estimate capture.mat --out result.mat

`dmatorch COMMAND --help` shows a command's flags and examples.
Set DMATORCH_TRACEBACK=1 to see the traceback behind an error."""
# torch reports a failed allocation as a RuntimeError.
_NO_MEMORY = re.compile(
    r"can't allocate memory|out of memory|not enough memory|bad_alloc|size calculation overflowed"
)
_PLAIN_SYMBOLS = "dmatorch.plain"
_SPELLINGS = {"−": "-", "≥": ">=", "≤": "<=", "±": "+/-", "×": "x", "·": "*", "→": "->", "‖": "|"}
_SPELLINGS |= {"²": "^2", "√": "sqrt", "∞": "inf", "°": " deg", "≈": "~", "µ": "u", "Ĝ": "G^"}


def _spelt_out(error: Any) -> tuple[str, int]:
    """What an encoding lacks, in ASCII: α becomes alpha."""
    missing = error.object[error.start : error.end]
    names = (_SPELLINGS.get(c) or unicodedata.name(c, "?").split()[-1].lower() for c in missing)
    return "".join(names), error.end


codecs.register_error(_PLAIN_SYMBOLS, _spelt_out)


class _Stopped(SystemExit):
    """A signal to end. As an exception, it lets every open temporary be removed."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    for stream in (sys.stdout, sys.stderr):  # A Windows code page lacks most of our symbols.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_PLAIN_SYMBOLS)
    parser = _build_parser()
    args, extra = parser.parse_known_args(argv)
    if hasattr(args, "forwarded"):
        args.forwarded = extra
    elif extra:
        parser.error(f"unrecognized arguments: {' '.join(extra)}")
    try:
        with _one_line_warnings(args.command), _stopped_by_signals():
            args.run(args)
    except (ValueError, OSError, ImportError, MemoryError, RuntimeError) as error:
        cause = _cause(error)
        if cause is None or os.environ.get("DMATORCH_TRACEBACK"):
            raise
        print(f"dmatorch {args.command}: error: {cause}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(f"dmatorch {args.command}: interrupted", file=sys.stderr)
        return 130
    except _Stopped as stop:
        print(f"dmatorch {args.command}: terminated", file=sys.stderr)
        return int(stop.args[0])
    return 0


def _cause(error: Exception) -> str | None:
    """The error in one line, or None if it is a bug, whose traceback should show."""
    text = " ".join(str(error).split())
    if isinstance(error, MemoryError) or (
        isinstance(error, RuntimeError) and _NO_MEMORY.search(text)
    ):
        asked = re.search(r"allocate ([\d.]+ \w+)", text)
        need = f" (asked for {asked[1]})" if asked else ""
        return f"out of memory{need}; use smaller batches, fewer frames or a smaller array"
    return None if isinstance(error, RuntimeError) else text or type(error).__name__


@contextmanager
def _stopped_by_signals() -> Iterator[None]:
    def stop(number: int, frame: object) -> NoReturn:
        raise _Stopped(128 + number)

    # A signal that the caller ignores or handles, as nohup does, stays the caller's.
    numbers = [
        number
        for number in (signal.SIGTERM, getattr(signal, "SIGHUP", None))
        if number is not None
        and signal.getsignal(number) is signal.SIG_DFL
        and threading.current_thread() is threading.main_thread()
    ]
    for number in numbers:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


@contextmanager
def _one_line_warnings(command: str) -> Iterator[None]:
    shown = set()

    def show(message: Warning | str, *source: object, **options: object) -> None:
        line = " ".join(str(message).split())
        if line not in shown:
            shown.add(line)
            print(f"dmatorch {command}: warning: {line}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


def _build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="dmatorch",
        description="Channel estimation and training design for dynamic metasurface antennas.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"dmatorch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name in _COMMANDS:
        module = importlib.import_module(f"dmatorch.cli.{name}")
        description = module.__doc__ or name  # `python -OO` strips docstrings.
        command = commands.add_parser(
            name,
            help=description.splitlines()[0],
            description=description,
            epilog=module.EXAMPLES,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser
