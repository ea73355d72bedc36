"""Nuisance parameters: which there are, and to which runs each applies."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from magic_unfold.core.arrays import as_number
from magic_unfold.core.errors import UnfoldError, one_of
from magic_unfold.models.varied_absorption import OF_ABSORPTION

BACKGROUND, BACKGROUND_PER_BIN = "background", "background_per_bin"
ENERGY_SCALE, AREA = "energy_scale", "area"
OF_BACKGROUND = (BACKGROUND, BACKGROUND_PER_BIN)
KINDS = (*OF_BACKGROUND, ENERGY_SCALE, AREA)
LEVEL = "level"  # of a tier of runs, where the source varies. No user gives these.
USUAL_BACKGROUND_ERROR = 0.01  # the mismatch between ON and OFF that telescopes reach
# At a width of 0.5, two sigma would reach a factor of zero, and no upper limit would be finite.
_WIDEST = 0.45


@dataclass(frozen=True)
class Nuisance:
    """A relative change of the background, the energy scale or the area, with a Gaussian prior.

    A value x multiplies its quantity by 1 + x, and adds (x / `width`)² to −2 ln L.
    """

    kind: str
    width: float
    owner: str = ""  # the instrument or observation that has it; empty if all runs share it

    @property
    def name(self) -> str:
        """The parameter's name, such as ``area`` or ``area[HESS]``."""
        return f"{self.kind}[{self.owner}]" if self.owner else self.kind


@dataclass(frozen=True)
class Tier(Nuisance):
    """The level that some runs of a varying source share. It exists only within an analysis."""

    family: int = 0  # the levels of one family have a mean of 1
    is_faint: bool = False  # its runs are too faint to measure it, so that it rests on the prior


def level_of(own: Iterable[Nuisance]) -> Tier | None:
    """Return the level among a run's own parameters."""
    return next((each for each in own if isinstance(each, Tier)), None)


def is_level(name: str) -> bool:
    """Tell whether a fitted parameter is a level, whose error is a statistical one."""
    return name.startswith(f"{LEVEL}[")


def checked_width(kind: str, given: Any) -> float:
    """Return the relative width that a user has given, if it lies from 0 to `_WIDEST`."""
    if given is None or not 0 <= as_number(given, f"the nuisance {kind}") <= _WIDEST:
        raise UnfoldError(
            f"the nuisance {kind} must be a fraction up to {_WIDEST}, such as 0.15 for 15%, "
            f"not {given}."
        )
    return float(given)


def is_nuisance(name: str) -> bool:
    """Tell whether a parameter's name is one that a nuisance could have."""
    return name.partition("[")[0] in (*KINDS, *OF_ABSORPTION)


def refuse_absorption(names: Iterable[str], what: str) -> None:
    """Refuse the parameters of the absorption, which belong to the forward fit alone."""
    for name in OF_ABSORPTION:
        if name in names:
            raise UnfoldError(
                f"{name} is fitted with a model to all data, so {what} cannot have it. Give it as "
                "a nuisance of forward or run, or under [analysis]."
            )


def owned(widths: Mapping[str, Any], owner: str) -> tuple[Nuisance, ...]:
    """Return the nuisances that one owner has. One without a width is none."""
    refuse_absorption(widths, "a single observation")
    made = (
        Nuisance(one_of("nuisance", kind, KINDS), checked_width(kind, width), owner)
        for kind, width in widths.items()
    )
    return tuple(each for each in made if each.width)


@dataclass(frozen=True)
class Nuisances:
    """Those of an analysis. They are shared, or belong to the runs of the instrument named."""

    given: tuple[Nuisance, ...] = ()
    scale_power: float | None = None  # if given, an energy scale is only a factor to this power

    @classmethod
    def of(cls, widths: Mapping[str, Any], instruments: Iterable[str]) -> "Nuisances":
        """Check widths by kind. Each is a number, or a mapping of numbers by instrument."""
        given: list[Nuisance] = []
        named = [each for each in dict.fromkeys(instruments) if each]
        for kind, width in widths.items():
            if one_of("nuisance", kind, (*KINDS, *OF_ABSORPTION)) in OF_ABSORPTION:
                continue  # the forward fit sees to these
            if not isinstance(width, Mapping):
                given += owned({kind: width}, "")
                continue
            for owner, own in width.items():
                given += owned({kind: own}, one_of("instrument", owner, named))
        return cls(tuple(given))

    def of_run(self, instrument: str, own: tuple[Nuisance, ...]) -> tuple[Nuisance, ...]:
        """Return all that apply to a run but its level. Its `own` win over their namesakes."""
        applying = (each for each in self.given if each.owner in ("", instrument))
        by_name = {each.name: each for each in (*applying, *own)}  # the later replaces the earlier
        return tuple(each for each in by_name.values() if each.kind != LEVEL)
