"""The commands and their flags. This imports nothing heavy, so that ``--help`` is instant."""

import argparse

from magic_unfold.core.version import VERSION

_UNITS = "Energies are GeV unless they have a unit, as in 30TeV."


def _reading(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs", nargs="+", metavar="INPUT", help="a TOML card, a MARS card or data files"
    )
    add = parser.add_argument_group("reading").add_argument
    add(
        "--stack",
        action="store_true",
        default=None,
        help="add observations up instead of fitting them jointly",
    )
    add("--workers", type=int, metavar="N", help="processes (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="read trees on this Dask cluster")
    add("--chunk-size", type=int, metavar="N", help="events read at a time")
    add(
        "--skip-bad-files",
        action="store_true",
        help="leave out unreadable, empty or repeated event files",
    )


def _analysis(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("unfolding", _UNITS).add_argument
    add("--method", metavar="M", help="the main method (default: likelihood)")
    add(
        "--methods",
        nargs="+",
        metavar="M",
        help="the methods beside it (default: all regularised ones)",
    )
    add(
        "--strength",
        metavar="W",
        help="of the main method: a number, trace, l-curve or correlation",
    )
    add(
        "--est-range", nargs=2, metavar=("LO", "HI"), help="use the measured bins inside this range"
    )
    add("--est-edges", nargs="+", metavar="E", help="join the measured bins into these")
    add("--true-edges", nargs="+", metavar="E", help="the bins of the result")
    add("--confidence", type=float, metavar="P", help="of the upper limits (default: 0.95)")
    add(
        "--individual",
        action="store_true",
        default=None,
        help="unfold each observation alone, then average",
    )
    add("--redshift", type=float, metavar="Z", help="correct for the EBL")
    add("--ebl", metavar="MODEL", help="a model of ebltable (default: dominguez)")
    add("--attenuation", metavar="FILE", help="a table of attenuation against energy")
    add(
        "--systematics",
        nargs="+",
        metavar="NAME=SIZE",
        help="energy_scale, background or area, as in area=0.1",
    )
    add = parser.add_argument_group("fit").add_argument
    add("--model", metavar="M", help="power-law, log-parabola (default), power-law-cutoff, ...")
    add("--e0", metavar="E", help="the reference energy (default: from the data)")
    add("--statistic", metavar="S", help="poisson (default where counts are known) or chi2")
    add("--start", nargs="+", metavar="NAME=VALUE", help="starting values")
    add("--fixed", nargs="+", metavar="NAME=VALUE", help="parameters to hold")
    add("--minos", action="store_true", default=None, help="also find asymmetric errors")
    add("--mc-errors", action="store_true", default=None, help="add the MC errors to the fit's")


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of the whole command line."""
    parser = argparse.ArgumentParser(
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
    for each in (run, fill, closure):
        _reading(each)
    for each in (run, closure):
        _analysis(each)
    for each in (run, demo, closure):
        each.add_argument("--no-plots", dest="plots", action="store_false", help="draw nothing")
    closure.add_argument("--toys", type=int, default=200, metavar="N", help="default: 200")
    closure.add_argument(
        "--truth", metavar="JSON", help="a saved result or fit to simulate (default: fit the input)"
    )
    command("inspect", "say what is in a file, and print a card to start from").add_argument(
        "file", metavar="FILE"
    )
    simulate = command("simulate", "write MC and data trees with a known spectrum", "simulation")
    add = simulate.add_argument
    add("--hours", type=float, default=5.0, help="effective time (default: 5)")
    add("--showers", type=float, default=3e6, metavar="N", help="MC showers (default: 3e6)")
    add("--mc-slope", type=float, default=-1.6, metavar="A", help="default: -1.6")
    add("--layout", default="trees", help="trees (default) or melibea")
    add("--model", metavar="M", help="the true model (default: the Crab Nebula)")
    add("--values", nargs="+", metavar="NAME=VALUE", help="all its parameters")
    add("--e0", default="1000", metavar="E", help="its reference energy (default: 1000 GeV)")
    for each in (simulate, closure):
        each.add_argument("--seed", type=int, default=0, help="default: 0")
    return parser
