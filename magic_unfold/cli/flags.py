"""A flag for every declared setting, and the settings that the flags stand for."""

import argparse
import sys
from collections.abc import Mapping
from typing import Any

from magic_unfold.settings.declaration import About, Declared, declared, defaults
from magic_unfold.settings.kinds import is_angle

_HEADINGS = dict.fromkeys(
    ("unfolding", "light curve"), "Energies are GeV unless they have a unit, as in 30TeV."
)


class Parser(argparse.ArgumentParser):
    """Lets ``--source`` take one word or two, of which the second may start with a minus."""

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Join the two coordinates of a source into one word, and parse."""
        words = list(sys.argv[1:] if args is None else args)
        for at in reversed(range(len(words) - 2)):
            pair = words[at + 1 : at + 3]
            if words[at] == "--source" and all(is_angle(x.replace(" ", "")) for x in pair):
                words[at : at + 3] = [f"--source={' '.join(pair)}"]
        return super().parse_known_args(words, namespace)


def add_flags(parser: argparse.ArgumentParser, *groups: type[Declared]) -> None:
    """Add the settings' flags under their headings. A flag that is not typed is None."""
    abouts = {name: about for group in groups for name, about in declared(group).items()}
    values = {name: value for group in groups for name, value in defaults(group).items()}
    for heading in dict.fromkeys(about.group for about in abouts.values()):
        add = parser.add_argument_group(heading, _HEADINGS.get(heading)).add_argument
        for name, about in abouts.items():
            if about.group == heading:
                add(f"--{name.replace('_', '-')}", help=_help(about, values[name]), **_form(about))


def _help(about: About, default: Any) -> str:
    unit = f" [{about.unit}]" if about.unit else ""
    return f"{about.help}{unit}{f' (default: {default})' if default else ''}".replace("%", "%%")


def _form(about: About) -> dict[str, Any]:
    kind = about.kind
    if not kind.metavar:
        action = argparse.BooleanOptionalAction if kind.action == "either" else kind.action
        return {"action": action, "default": None}
    return {"action": kind.action, "nargs": kind.nargs, "metavar": about.metavar or kind.metavar}


def flag_values(flags: Mapping[str, Any], *groups: type[Declared]) -> dict[str, Any]:
    """Return the values of the flags that were typed, as a card or a call would give them."""
    return {
        name: about.kind.parse(flags[name])
        for group in groups
        for name, about in declared(group).items()
        if flags.get(name) is not None
    }
