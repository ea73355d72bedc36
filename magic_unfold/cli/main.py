"""The entry point: it turns errors into one line and an exit status."""

import difflib
import io
import os
import re
import sys
from collections.abc import Sequence

from magic_unfold.cli.arguments import build_parser
from magic_unfold.core.errors import AnalysisError, UnfoldError, quietly


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Return 0 if it is done, 1 if the analysis failed, and 2 for bad input."""
    parser = build_parser()
    known, strangers = parser.parse_known_args(argv)
    flags = vars(known)
    if strangers:
        names = [
            f"--{name.replace('_', '-')}"
            for name in flags
            if name not in ("command", "inputs", "plots")
        ]
        close = difflib.get_close_matches(
            re.sub("=.*", "", strangers[0]), [*names, "--no-plots"], 1
        )
        parser.error(
            f"unknown argument {strangers[0]!r}." + (f" Did you mean {close[0]}?" if close else "")
        )
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")

    from magic_unfold.cli import commands
    from magic_unfold.report.terminal import printable

    try:
        with quietly():  # each command's summary lists the warnings
            getattr(commands, flags.pop("command"))(**flags)
        sys.stdout.flush()
    except UnfoldError as error:
        print(printable(f"magic-unfold: error: {error}"), file=sys.stderr)
        return 1 if isinstance(error, AnalysisError) else 2
    except KeyboardInterrupt:
        print("magic-unfold: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:  # a pager or head has closed our output
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
