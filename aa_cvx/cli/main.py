"""The ``aa-cvx`` command: choose a subcommand, and turn what goes wrong into one message."""

import argparse
import errno
import io
import os
import sys
import traceback
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from aa_cvx._util.errors import InputError
from aa_cvx._util.version import __version__
from aa_cvx.cli.flags import in_flags
from aa_cvx.cli.output import noted_warnings, say

# Each is a module of this package with HELP, add_arguments(parser) and run(args).
COMMANDS = ("fit", "transform", "select", "compare", "verify", "backends", "reproduce", "course")
# EX_SOFTWARE of sysexits.h. Python's own 1 would read as verify's "not certified".
_BUG = 70
_NO_ROOM = (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        say(f"error: {message}\nSee '{self.prog} --help'.")
        raise SystemExit(2)


def build_parser() -> argparse.ArgumentParser:
    """Describe every command, without importing the numerics."""
    parser = _Parser(
        prog="aa-cvx",
        description="Archetypal analysis: describe a table's rows as mixes of a few extreme ones.",
        epilog="Start with: aa-cvx fit TABLE.csv -k 3 --standardize",
    )
    parser.add_argument("--version", action="version", version=f"aa-cvx {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name in COMMANDS:
        module = import_module(f"aa_cvx.cli.{name}")
        command = commands.add_parser(name, help=module.HELP, description=module.HELP)
        module.add_arguments(command)
        if command.get_default("quiet") is None:
            command.add_argument("--quiet", "-q", action="store_true", help="show no progress")
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A name that cannot be shown is no error.
            stream.reconfigure(errors="backslashreplace")
    try:
        parser = build_parser()
        args = parser.parse_args(argv)
        if "run" not in args:
            parser.print_help(sys.stderr)
            return 2
        with noted_warnings():
            status = args.run(args)
        sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        say("Interrupted.")
        return 130
    except BrokenPipeError:  # The reader, such as head, has seen enough.
        _abandon_output()
        return 141
    except OSError as error:
        name = error.filename
        if name is None and error.errno in _NO_ROOM:  # Every file that we write names itself.
            name = "standard output"
            _abandon_output()
        say(f"error: {name}: {error.strerror}." if name else f"error: {in_flags(error)}")
    except InputError as error:
        say(f"error: {in_flags(error)}")
    except MemoryError:
        say("error: There is not enough memory. Use fewer rows, or a .npy file, which is mapped.")
    except Exception:
        traceback.print_exc()
        say("This is a bug in aa-cvx, not a fault in your input. Please report the lines above.")
        return _BUG
    return 2


def _abandon_output() -> None:
    """Keep Python from failing once more, as it flushes standard output at its exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
