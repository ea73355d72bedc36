"""Finding histograms in a ROOT file, also inside MARS objects, and reading their axes' titles."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from magic_unfold.core.arrays import RANGE_TOLERANCE, Array, same_edges
from magic_unfold.core.caps import MAX_CELLS, require_at_most
from magic_unfold.core.errors import UnfoldError, blame, one_of, unknown
from magic_unfold.core.histograms import root_contents
from magic_unfold.core.io.root_files import TREE_CLASSES, classes
from magic_unfold.core.titles import axis_title, is_histogram
from magic_unfold.readers.binned.axes import azimuth_edges, energy_edges, zenith_edges
from magic_unfold.readers.binned.grid import ROLES, Grid

_DEEPEST = 5  # members within members; MARS needs two
# What in an axis's title gives its role away, in any case. "E_{mc}" and "Esim" are true energies,
# and "E_{est}", "Erec" and "reconstructed" are estimated ones.
_TITLES = {
    "azimuth": r"azim|\baz\b|phi",
    "zenith": r"zenith|theta|\bz[da]\b|θ",
    "true": r"true|\be_?\{?(mc|sim|gen)|\b(mc|simulated|generated)\b",
    "est": r"\be?_?\{?(est|rec)|measured",
}


def members(found: Any) -> dict[str, Any]:
    """Return the objects inside an object: a class's members, or a list's items by name."""
    if is_histogram(found) or not hasattr(found, "all_members"):
        return {}
    if isinstance(found, Sequence) and not isinstance(found, str):
        items = [item for item in found if hasattr(item, "all_members")]
        return {str(item.all_members.get("fName") or n): item for n, item in enumerate(items)}
    return {name: each for name, each in found.all_members.items() if hasattr(each, "all_members")}


def histograms_in(found: Any, path: str, depth: int = 0) -> Iterator[tuple[str, Any]]:
    """Yield every histogram at or below an object, with its path."""
    if is_histogram(found):
        yield path, found
    elif depth < _DEEPEST:
        for name, member in members(found).items():
            yield from histograms_in(member, f"{path}/{name}", depth + 1)


def find(file: Any, path: str) -> Any:
    """Return the object at a path of directories, then members, joined by ``/`` or ``.``."""
    known = classes(file)
    starts = [key for key in known if path == key or path.startswith((f"{key}/", f"{key}."))]
    key = max(starts, key=len, default=None)
    if key is None or known[key] in ("TDirectory", "TDirectoryFile", *TREE_CLASSES):
        raise unknown("histogram", path, known)
    found = file[key]
    for name in filter(None, re.split(r"[/.]", path[len(key) :])):
        inside = members(found)
        found = inside[one_of(f"member of {key}", name, inside)]
    return found


def titles(histogram: Any) -> list[str]:
    """Return the titles of the axes."""
    return [axis_title(axis) for axis in histogram.axes]


def role_in(title: str) -> str | None:
    """Return the role that an axis title names, if it names exactly one."""
    roles = [role for role, pattern in _TITLES.items() if re.search(pattern, title, re.I)]
    return roles[0] if len(roles) == 1 else None


def to_grid(
    histogram: Any,
    name: str,
    expected: tuple[str, ...],
    axes: Sequence[str] | None = None,
    energy_unit: str | None = None,
    zenith_unit: str | None = None,
    est_edges: Array | None = None,
    layout: Sequence[str] = (),
) -> Grid:
    """Read a histogram that has the `expected` axes and perhaps zenith and azimuth, in any order.

    `axes` are the roles that a card gives. A `layout` is the order in which a known program
    writes them, and stands in where the titles say nothing.
    """
    with blame(name):
        if not is_histogram(histogram):
            inside = ", ".join(path for path, _ in histograms_in(histogram, name))
            raise UnfoldError(f"is not a histogram. Histograms inside it: {inside or 'none'}.")
        shape = [len(axis) for axis in histogram.axes]
        require_at_most(np.prod(shape, dtype=float), MAX_CELLS, "cells", "Use wider bins.")
        roles = _roles(histogram, expected, axes or _by_layout(histogram, layout), est_edges)
        places = {role: roles.index(role) for role in ROLES if role in roles}
        # Values and, if kept, variances; then the axes in our order, with their flow bins.
        data = np.array([each for each in root_contents(histogram) if each is not None])
        data = data.transpose(0, *(1 + place for place in places.values()))
        edges = {}
        for role, place in places.items():
            own, title = np.array(histogram.axes[place].edges(), float), titles(histogram)[place]
            if role == "azimuth":
                edges[role] = azimuth_edges(own, title)
            elif role == "zenith":
                edges[role] = zenith_edges(own, title, zenith_unit)
            else:
                edges[role] = energy_edges(own, title, energy_unit)
        return _without_flow(name, edges, data)


def _by_layout(histogram: Any, layout: Sequence[str]) -> Sequence[str] | None:
    """Return the layout, unless a title says otherwise."""
    named = [role_in(title) for title in titles(histogram)]
    return layout if _agree(named, layout) else None


def _agree(titled: Sequence[str | None], roles: Sequence[str]) -> bool:
    """Tell whether there is a role for each axis, and no title names another."""
    if len(titled) != len(roles):
        return False
    return all(own in (None, role) for own, role in zip(titled, roles, strict=True))


def _without_flow(name: str, edges: dict[str, Array], data: Array) -> Grid:
    """Set the flow bins aside. Those of a response matter; of data, those of the pointing.

    `data` is [values and perhaps variances, *axes], and each axis has a flow bin at both ends.
    """
    for place, role in enumerate(edges, 1):
        if role == "zenith" and edges[role][0] > edges[role][-1]:
            edges[role], data = edges[role][::-1], np.flip(data, place)
        is_pointing_of_data = role in ("zenith", "azimuth") and "true" not in edges
        if is_pointing_of_data and data[:1].take([0, -1], place).any():
            raise UnfoldError(f"has entries outside its {role} axis. Widen the axis.")
    if len(edges.get("azimuth", ())) == 2:  # one bin says nothing, so its axis goes
        del edges["azimuth"]
        data = data[..., 1]
    inner = (slice(1, -1),) * len(edges)

    def flow(role: str) -> Array | None:
        """Return underflow plus overflow of one energy axis of a response, over the other axes."""
        if "est" not in edges or "true" not in edges:
            return None
        axis = list(edges).index(role)
        return data[0].take([0, -1], axis).sum(axis)[inner[1:]]

    variances = data[1][inner] if len(data) > 1 else None
    return Grid(name, edges, data[0][inner], variances, flow("est"), flow("true"))


def _roles(
    histogram: Any, expected: tuple[str, ...], given: Sequence[str] | None, est_edges: Array | None
) -> list[str]:
    """Return each axis's role: as `given`, by its title, by its edges, or as the one left over."""
    named = titles(histogram)
    roles = [role_in(title) for title in named]
    if given is not None:
        chosen = [one_of("axis", each, ROLES) for each in given]
        if not _agree(roles, chosen):
            raise UnfoldError(f"has axes titled {named}, which are not {chosen}. Is it transposed?")
        roles = list(chosen)
    open_axes = [index for index, role in enumerate(roles) if role is None]
    missing = [role for role in expected if role not in roles]
    if len(open_axes) == 2 and missing == ["est", "true"] and est_edges is not None:
        # Untitled axes can still be told apart if just one has the counts' own edges.
        edges = [np.array(histogram.axes[index].edges()) for index in open_axes]
        alike = [same_edges(e, est_edges, RANGE_TOLERANCE) for e in edges]
        if sum(alike) == 1 and len(edges[alike.index(False)]) != len(est_edges):
            est_axis = open_axes.pop(alike.index(True))
            roles[est_axis] = "est"
            missing.remove("est")
    if len(open_axes) == len(missing) == 1:
        roles[open_axes[0]] = missing[0]
    found = [role for role in roles if role]
    is_each_named_once = len(set(found)) == len(roles)
    has_expected = set(expected) <= set(found)
    has_no_others = set(found) - {"zenith", "azimuth"} == set(expected) - {"zenith"}
    if not (is_each_named_once and has_expected and has_no_others):
        raise UnfoldError(
            f"its axes, titled {named}, cannot be identified as {' and '.join(expected)}. Name "
            "them in the card, as in { path = '...', axes = ['true', 'est'] }."
        )
    return found
