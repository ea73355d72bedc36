"""The settings of a forecast, beside those of reading and of the analysis."""

from collections.abc import Mapping
from typing import Annotated, Any

from magic_unfold.settings import kinds
from magic_unfold.settings.declaration import About, Declared

_GROUP, _RULE = "forecast", "sensitivity"
_SPECTRA = ("spectrum", "crab", "values")


def _others(name: str) -> tuple[str, ...]:
    return tuple(other for other in _SPECTRA if other != name)


class ForecastOptions(Declared, frozen=True, kw_only=True):
    """The arguments of `forecast`, and the keys of a card's ``[forecast]``."""

    time: Annotated[
        float | None,
        About(
            kinds.quantity("s", False),
            "the effective time, as in 20h (default: 50h)",
            "T",
            "s",
            _GROUP,
        ),
    ] = None
    spectrum: Annotated[
        Any,
        About(
            kinds.Kind(kinds.OBJECT.check, "FILE", is_path=True),
            "the source, as a saved result or fit, or a table of points",
            group=_GROUP,
            displaces=_others("spectrum"),
        ),
    ] = None
    crab: Annotated[
        float | None,
        About(
            kinds.quantity("", True),
            "the source, as a share of the Crab Nebula: 0.05 or 5%",
            "SHARE",
            group=_GROUP,
            displaces=_others("crab"),
        ),
    ] = None
    values: Annotated[
        Mapping[str, Any] | None,
        About(
            kinds.by_name("{'f0': 1e-12, 'a': -2.3}"),
            "the source, as all parameters of the model: f0=1e-12 a=-2.3, by default at 1 TeV",
            group=_GROUP,
            displaces=_others("values"),
        ),
    ] = None
    offset: Annotated[
        float | None,
        About(
            kinds.quantity("deg", True),
            "of the source from the pointing, for a response without events (default: 0.5)",
            unit="deg",
            group=_GROUP,
        ),
    ] = None
    min_significance: Annotated[
        float, About(kinds.POSITIVE, "in sigma, by Li and Ma", group=_RULE)
    ] = 5.0
    min_events: Annotated[
        float, About(kinds.quantity("", True), "of the excess", "N", group=_RULE)
    ] = 10.0
    min_background_share: Annotated[
        float, About(kinds.quantity("", True), "the excess over the background", "F", group=_RULE)
    ] = 0.05
