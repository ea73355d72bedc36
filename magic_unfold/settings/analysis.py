"""The settings of an analysis: the keys of a card's ``[analysis]``, and of `compare`.

The names of methods, models, statistics and parameters are checked by their own tables.
"""

from collections.abc import Callable, Mapping
from typing import Annotated, Any

from magic_unfold.settings import kinds
from magic_unfold.settings.declaration import About, Declared
from magic_unfold.settings.reading import SkipBadFiles, Stack

_PARAMETERS = kinds.by_name("{'a': -2.5}")


class Settings(Declared, frozen=True, kw_only=True):
    """How to unfold and fit. Energies are as given: numbers in GeV, quantities or "30 TeV"."""

    method: Annotated[
        str, About(kinds.TEXT, "the main method", "M", displaces=("strength", "options"))
    ] = "likelihood"
    methods: Annotated[
        tuple[str, ...] | None,
        About(
            kinds.TEXTS, "the methods beside it, or all (default: the regularised but bayes)", "M"
        ),
    ] = None
    strength: Annotated[
        float | str | None,
        About(
            kinds.NUMBER_OR_NAME,
            "of the main method: a number, trace, mars, l-curve or correlation",
            "W",
        ),
    ] = None
    options: Annotated[
        Mapping[str, Any],
        About(
            kinds.by_name("{'sum_constraint': False}"),
            "of the main method, as in sum_constraint=false or smooth_migration=true",
        ),
    ] = {}
    est_range: Annotated[
        Any, About(kinds.ENERGY_RANGE, "use the measured bins inside this range", unit="GeV")
    ] = None
    est_edges: Annotated[
        Any, About(kinds.ENERGY_EDGES, "join the measured bins into these", unit="GeV")
    ] = None
    true_edges: Annotated[Any, About(kinds.ENERGY_EDGES, "the bins of the result", unit="GeV")] = (
        None
    )
    confidence: Annotated[float, About(kinds.NUMBER, "of the upper limits", "P")] = 0.95
    limit_floor: Annotated[
        float, About(kinds.NUMBER, "no limit is below this share of the background", "F")
    ] = 0.0
    above: Annotated[
        Any,
        About(kinds.ENERGY, "the start of the integral flux (default: the threshold)", unit="GeV"),
    ] = None
    spectrum: Annotated[
        Any,
        About(
            kinds.SPECTRUM,
            "the observed shape that the integral flux and the limits assume: an index such as -2, "
            "or a saved result or fit (default: the fit, or -2.6 without a detection)",
        ),
    ] = None
    individual: Annotated[
        bool, About(kinds.SWITCH, "unfold each observation alone, then average")
    ] = False
    variable: Annotated[
        bool | None,
        About(kinds.YES_OR_NO, "give the runs levels of their own (default: if they disagree)"),
    ] = None
    redshift: Annotated[
        float | None, About(kinds.NUMBER, "correct for the EBL", "Z", displaces=("attenuation",))
    ] = None
    ebl: Annotated[
        str | None, About(kinds.TEXT, "a model of ebltable (default: dominguez)", "MODEL")
    ] = None
    attenuation: Annotated[
        Any,
        About(
            kinds.FILE_OR_TABLE,
            "a table of attenuation against energy",
            displaces=("redshift", "ebl"),
        ),
    ] = None
    systematics: Annotated[
        Mapping[str, float],
        About(
            kinds.by_name("{'energy_scale': 0.15}", "NAME=SIZE"),
            "energy_scale, background or area, as in area=0.1",
        ),
    ] = {}
    nuisance: Annotated[
        Mapping[str, Any],
        About(
            kinds.by_name("{'background': 0.01}", "NAME=WIDTH"),
            "fit background, background_per_bin, energy_scale or area too, as in background=0.01; "
            "or ebl_scale or redshift, which may also be free, as in ebl_scale=free",
        ),
    ] = {}

    model: Annotated[
        str | Callable[..., Any],
        About(
            kinds.NAME_OR_FUNCTION,
            "power-law, log-parabola, power-law-cutoff or another built-in one",
            "M",
            group="fit",
            displaces=("start", "fixed", "limits", "priors"),
        ),
    ] = "log-parabola"
    e0: Annotated[
        Any,
        About(
            kinds.ENERGY, "the reference energy (default: from the data)", unit="GeV", group="fit"
        ),
    ] = None
    statistic: Annotated[
        str | None,
        About(
            kinds.TEXT, "pooled (default where counts are known), poisson or chi2", "S", group="fit"
        ),
    ] = None
    fit_range: Annotated[
        Any, About(kinds.ENERGY_RANGE, "fit only inside this range", unit="GeV", group="fit")
    ] = None
    start: Annotated[Mapping[str, Any], About(_PARAMETERS, "starting values", group="fit")] = {}
    fixed: Annotated[Mapping[str, Any], About(_PARAMETERS, "parameters to hold", group="fit")] = {}
    limits: Annotated[
        Mapping[str, Any],
        About(
            kinds.by_name("{'a': [-3, -2]}", "NAME=LO,HI"),
            "of parameters, as in a=-3,-2; an end left out is open",
            group="fit",
        ),
    ] = {}
    priors: Annotated[
        Mapping[str, Any],
        About(
            kinds.by_name("{'a': [-2.0, 0.1]}", "NAME=MEAN,WIDTH"),
            "Gaussian constraints on parameters, as in a=-2,0.1",
            group="fit",
        ),
    ] = {}
    points: Annotated[
        tuple[Any, ...] | None,
        About(
            kinds.FILES_OR_TABLES,
            "flux points that join the fit: ECSV, FITS or CSV",
            group="fit",
            displaces=("columns",),
        ),
    ] = None
    columns: Annotated[
        Mapping[str, Any],
        About(
            kinds.by_name("{'F': 'dnde'}", "HEADING=MEANING"),
            "what the columns of the points hold, as in F=dnde or flag=ignore",
            group="fit",
        ),
    ] = {}
    minos: Annotated[bool, About(kinds.SWITCH, "also find asymmetric errors", group="fit")] = False
    mc_errors: Annotated[
        bool, About(kinds.SWITCH, "add the MC errors to the fit's", group="fit")
    ] = False
    forward_sum_constraint: Annotated[
        bool,
        About(kinds.SWITCH, "for chi2: make the expected events add up to the excess", group="fit"),
    ] = False

    # Options of reading that a card may set, and that the record of a result keeps.
    stack: Stack = False
    skip_bad_files: SkipBadFiles = False
