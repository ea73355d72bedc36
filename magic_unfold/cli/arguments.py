"""The commands and their flags. This imports nothing heavy, so that ``--help`` is instant."""

import argparse
import difflib
from collections.abc import Sequence
from typing import Any

from magic_unfold.cli.flags import Parser, add_flags
from magic_unfold.core.version import VERSION
from magic_unfold.settings.analysis import Settings
from magic_unfold.settings.forecast import ForecastOptions
from magic_unfold.settings.light_curve import LightCurveOptions
from magic_unfold.settings.reading import ReadOptions


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of the whole command line."""
    parser = Parser(
        "magic-unfold",
        description="From a Cherenkov telescope's counts to the true gamma-ray spectrum.",
        epilog="Exit status: 0 done, 1 the analysis failed, 2 bad input.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"magic-unfold {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(
        name: str, summary: str, output: str | None = None, kind: str = "DIR"
    ) -> argparse.ArgumentParser:
        made = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if output:
            made.add_argument(
                "-o", "--output", default=output, metavar=kind, help=f"default: {output}"
            )
        return made

    run = command("run", "unfold and fit, and write the results", "out")
    demo = command("demo", "simulate a Crab observation and unfold it beside the truth", "demo")
    fill = command("fill", "read trees once, into a small ROOT file", "filled.root", "FILE")
    closure = command("closure", "measure bias and coverage by simulating the observation", "out")
    curve = command("light-curve", "measure the integral flux in bins of time", "out")
    plan = command("forecast", "foretell a detection, a spectrum and the sensitivity", "out")
    for each in (run, fill, closure, curve, plan):
        each.add_argument(
            "inputs",
            nargs="+",
            metavar="INPUT",
            help="a TOML card, a MARS card, data files, a folder of them, or an output folder",
        )
    survey = command("survey", "analyse many targets, and write their table", "out")
    survey.add_argument(
        "inputs", nargs="+", metavar="ARCHIVE", help="DL3 runs or their folder, or a card"
    )
    survey.add_argument(
        "--targets",
        metavar="FILE",
        help="a CSV, ECSV or FITS table with the columns name, ra, dec and any settings "
        "(default: all targets that the headers state)",
    )
    add_flags(fill, ReadOptions)
    add_flags(curve, LightCurveOptions, ReadOptions)
    for each in (run, closure, survey):
        add_flags(each, ReadOptions, Settings)
    add_flags(plan, ForecastOptions, ReadOptions, Settings, ForecastOptions)  # first, and final
    for each in (run, demo, closure, curve, plan, survey):
        each.add_argument("--no-plots", dest="plots", action="store_false", help="draw nothing")
    for each in (run, demo):
        each.add_argument(
            "-v",
            "--verbose",
            action="store_true",
            help="also print the other fits, the event selection, the methods and the notes",
        )
    closure.add_argument("--toys", type=int, default=200, metavar="N", help="default: 200")
    closure.add_argument(
        "--truth", metavar="JSON", help="a saved result or fit to simulate (default: fit the input)"
    )
    command("inspect", "say what is in files, and print a card to start from").add_argument(
        "inputs", nargs="+", metavar="INPUT", help="files or folders"
    )
    simulate = command("simulate", "write MC and data trees with a known spectrum", "simulation")
    add = simulate.add_argument
    add("--hours", type=float, default=5.0, help="effective time (default: 5)")
    add("--showers", type=float, default=3e6, metavar="N", help="MC showers (default: 3e6)")
    add("--mc-slope", type=float, default=-1.6, metavar="A", help="default: -1.6")
    add("--layout", default="trees", help="trees (default), melibea or wobble")
    add("--model", metavar="M", help="the true model (default: the Crab Nebula)")
    add("--values", nargs="+", metavar="NAME=VALUE", help="all its parameters")
    add("--e0", default="1000", metavar="E", help="its reference energy (default: 1000 GeV)")
    for each in (simulate, closure):
        each.add_argument("--seed", type=int, default=0, help="default: 0")
    return parser


def parse(argv: Sequence[str] | None) -> dict[str, Any]:
    """Return the command and its flags by name. A misspelt flag exits with a suggestion."""
    parser = build_parser()
    known, unknown = parser.parse_known_args(argv)
    flags = vars(known)
    if unknown:
        names = [
            "--no-plots" if name == "plots" else f"--{name.replace('_', '-')}"
            for name in flags
            if name not in ("command", "inputs")
        ]
        close = difflib.get_close_matches(unknown[0].partition("=")[0], names, 1)
        parser.error(
            f"unknown argument {unknown[0]!r}." + (f" Did you mean {close[0]}?" if close else "")
        )
    return flags
