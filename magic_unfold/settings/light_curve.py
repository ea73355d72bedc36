"""The settings of a light curve. Those that `Settings` has too may also come from a card."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any

from magic_unfold.settings import kinds
from magic_unfold.settings.analysis import Settings
from magic_unfold.settings.declaration import About, Declared, about

_GROUP = "light curve"


def _of_analysis(name: str) -> About:
    return about(Settings, name, group=_GROUP)


class LightCurveOptions(Declared, frozen=True, kw_only=True):
    """The arguments of `light_curve` beside those of reading."""

    by: Annotated[
        Any,
        About(
            kinds.TIME_BINS,
            "run (default), night, blocks, a duration such as 5min, edges as MJD or ISO dates, or "
            "pairs START,STOP",
            group=_GROUP,
        ),
    ] = None
    above: Annotated[Any, _of_analysis("above")] = None
    energy_range: Annotated[
        Any,
        About(kinds.ENERGY_RANGE, "the true energies, in place of above", unit="GeV", group=_GROUP),
    ] = None
    spectrum: Annotated[
        Any,
        About(
            kinds.SPECTRUM,
            "an index such as -2.6, or a saved result or fit (default: fit all the data)",
            group=_GROUP,
        ),
    ] = None
    model: Annotated[str | Callable[..., Any], _of_analysis("model")] = "log-parabola"
    redshift: Annotated[
        float | None, about(Settings, "redshift", group=_GROUP, help="fit the shape with the EBL")
    ] = None
    ebl: Annotated[str | None, _of_analysis("ebl")] = None
    attenuation: Annotated[Any, _of_analysis("attenuation")] = None
    e0: Annotated[Any, _of_analysis("e0")] = None
    fit_range: Annotated[Any, _of_analysis("fit_range")] = None
    start: Annotated[Mapping[str, Any], _of_analysis("start")] = {}
    fixed: Annotated[Mapping[str, Any], _of_analysis("fixed")] = {}
    limits: Annotated[Mapping[str, Any], _of_analysis("limits")] = {}
    priors: Annotated[Mapping[str, Any], _of_analysis("priors")] = {}
    points: Annotated[tuple[Any, ...] | None, _of_analysis("points")] = None
    columns: Annotated[Mapping[str, Any], _of_analysis("columns")] = {}
    statistic: Annotated[str | None, _of_analysis("statistic")] = None
    false_alarm: Annotated[
        float | None,
        About(
            kinds.POSITIVE,
            "for blocks: the chance of a step in a steady source (default: 0.02)",
            "P",
            group=_GROUP,
        ),
    ] = None
    profile: Annotated[
        str | Callable[..., Any] | None,
        About(kinds.NAME_OR_FUNCTION, "fit the curve: flare or exponential", group=_GROUP),
    ] = None
    free_index: Annotated[
        bool, About(kinds.SWITCH, "fit the spectral index in each bin", group=_GROUP)
    ] = False
    est_range: Annotated[Any, _of_analysis("est_range")] = None
    variable: Annotated[bool | None, _of_analysis("variable")] = None
    confidence: Annotated[float, _of_analysis("confidence")] = 0.95
    limit_floor: Annotated[float, _of_analysis("limit_floor")] = 0.0
    nuisance: Annotated[Mapping[str, Any], _of_analysis("nuisance")] = {}
