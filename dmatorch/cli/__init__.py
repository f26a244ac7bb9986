"""The `dmatorch` command: argument parsing only.

Each command is a module with a docstring, `EXAMPLES`, `add_arguments` and `run`. Heavy imports
wait until `run`, so that `--help` and `--version` answer at once.
"""

import argparse
import importlib
import io
import os
import re
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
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


class _Stopped(SystemExit):
    """A signal to end. As an exception, it lets every open temporary be removed."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **texts: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(formatter_class=formatter, allow_abbrev=False, **texts)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="namereplace")  # A Windows code page lacks most symbols.
    parser = _build_parser()
    args, extra = parser.parse_known_args(argv)
    if hasattr(args, "forwarded"):
        args.forwarded = extra
    elif extra:
        parser.error(f"unrecognized arguments: {' '.join(extra)}")
    said = set()

    def say(text: str) -> None:
        if (line := " ".join(text.split())) not in said:
            said.add(line)
            print(f"dmatorch {args.command}: {line}", file=sys.stderr)

    try:
        with warnings.catch_warnings(), _stopped_by_signals():
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            args.run(args)
    except (ValueError, OSError, ImportError, MemoryError, RuntimeError) as error:
        if (cause := _cause(error)) is None or os.environ.get("DMATORCH_TRACEBACK"):
            raise
        say(f"error: {cause}")
        return 1
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    except _Stopped as stop:
        say("terminated")
        return int(stop.args[0])
    return 0


def _cause(error: Exception) -> str | None:
    """What to say of the error, or None if it is a bug, whose traceback should show."""
    if not isinstance(error, MemoryError | RuntimeError):
        return str(error) or type(error).__name__
    if isinstance(error, RuntimeError) and not _NO_MEMORY.search(str(error)):
        return None
    asked = re.search(r"allocate ([\d.]+ \w+)", str(error))
    need = f" (asked for {asked[1]})" if asked else ""
    return f"out of memory{need}; use smaller batches, fewer frames or a smaller array"


@contextmanager
def _stopped_by_signals() -> Iterator[None]:
    def stop(number: int, frame: object) -> NoReturn:
        raise _Stopped(128 + number)

    with ExitStack() as stack:
        for number in signal.Signals:
            # A signal that the caller ignores or handles, as nohup does, stays the caller's.
            if number.name in ("SIGTERM", "SIGHUP") and signal.getsignal(number) is signal.SIG_DFL:
                with suppress(ValueError):  # Only the main thread takes signals.
                    stack.callback(signal.signal, number, signal.signal(number, stop))
        yield


def _build_parser() -> argparse.ArgumentParser:
    about = "Channel estimation and training design for dynamic metasurface antennas."
    parser = _Parser(prog="dmatorch", description=about, epilog=_EPILOG)
    parser.add_argument("--version", action="version", version=f"dmatorch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name in _COMMANDS:
        module = importlib.import_module(f"dmatorch.cli.{name}")
        about = module.__doc__ or name  # `python -OO` strips docstrings.
        command = commands.add_parser(
            name, help=about.splitlines()[0], description=about, epilog=module.EXAMPLES
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser
