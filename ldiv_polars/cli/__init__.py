"""The `ldiv` command. Exit status: 0 done, 1 audit failed, 2 bad input or infeasible."""

import argparse
import atexit
import gc
import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

from ldiv_polars import __version__
from ldiv_polars.cli import audit, check, compile, dagster, demo, describe, publish, scan, sweep
from ldiv_polars.cli.flags import attach_negative_values
from ldiv_polars.cli.messages import in_flags
from ldiv_polars.errors import AuditError, LdivError, LdivWarning
from ldiv_polars.progress import print_notice

_COMMANDS = {
    "scan": scan,
    "check": check,
    "sweep": sweep,
    "publish": publish,
    "audit": audit,
    "describe": describe,
    "demo": demo,
    "compile": compile,
    "dagster": dagster,
}


def main(arguments: Sequence[str] | None = None) -> int:
    # The interpreter's last collection would walk all of Numba's objects, only to exit.
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        flags = vars(
            _parser().parse_args(attach_negative_values(sys.argv[1:] if arguments is None else arguments))
        )
        command = _COMMANDS[flags.pop("command")]
        clusters = command in (demo, publish, sweep)
        with (
            _plain_warnings(),
            _clean_termination(),
            compile.on_two_cores(flags) if clusters else nullcontext(),
        ):
            status: int = command.run(flags)
        sys.stdout.flush()
    except LdivError as error:
        failed = isinstance(error, AuditError)
        print(f"ldiv: {'audit failed' if failed else 'error'}: {in_flags(str(error))}", file=sys.stderr)
        return 1 if failed else 2
    except MemoryError:
        print("ldiv: error: Out of memory. Publish in pieces with --shard-rows.", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("ldiv: interrupted", file=sys.stderr)
        return 128 + signal.SIGINT
    except BrokenPipeError:
        # Python flushes once more on its way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        print(f"ldiv: error: {error}", file=sys.stderr)
        return 2
    return status


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ldiv", description="Publish a table about people as l-diverse clusters.", epilog=__doc__
    )
    parser.add_argument("--version", action="version", version=f"ldiv {__version__}", help="show the version")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, command in _COMMANDS.items():
        # A flag that is not given stays out of the result, so that a policy can fill it in.
        command.add_flags(
            commands.add_parser(
                name,
                help=command.__doc__,
                description=command.__doc__,
                argument_default=argparse.SUPPRESS,
                allow_abbrev=False,
            )
        )
    return parser


@contextmanager
def _plain_warnings() -> Iterator[None]:
    shown: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        line = " ".join(in_flags(str(message)).splitlines())
        if line not in shown:
            shown.add(line)
            print_notice(f"ldiv: warning: {line}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", LdivWarning)
        warnings.showwarning = show
        yield


@contextmanager
def _clean_termination() -> Iterator[None]:
    """Let SIGTERM unwind the stack, so that staged files are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
