"""Drafting the ``[[observation]]`` of files that need a card. What no file says is left open."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from magic_unfold.workflow.inspection.card_text import UNKNOWN, Draft, file_names
from magic_unfold.workflow.inspection.contents import RootContents

_EST_EDGES = {"min": 50, "max": 50000, "bins": 30}
_BRANCHES = {"est_energy": "est|rec", "true_energy": "true|mc|sim", "zenith": "zen|zd|theta$"}
# By table of the card: what its tree tends to be called, and its keys for branches.
_TREES = {
    "generated": ("gen|orig|thrown", ("true_energy", "zenith")),
    "off": ("^off|_off", ("est_energy", "zenith")),
    "on": ("^on|_on|data", ("est_energy", "zenith")),
    "mc": ("event|sel|mc", ("est_energy", "true_energy", "zenith")),
}


def _guess(pattern: str, names: Iterable[str]) -> str:
    return next((name for name in names if re.search(pattern, name, re.I)), UNKNOWN)


def melibea(files: Mapping[Path, RootContents]) -> list[Draft]:
    """Tell the MC files from the data by their true energy."""
    mc = [p for p, own in files.items() if _guess("^MMcEvt", own.trees["Events"]) != UNKNOWN]
    return [
        {
            "format": "melibea",
            "mc": file_names(mc),
            "data": file_names(sorted(files.keys() - mc)),
            "hadronness": 0.3,
            "theta2": 0.02,
            "off_positions": 3,
            "est_edges": {"min": 80, "max": 20000, "bins": 24},
        }
    ]


def trees(files: Mapping[Path, RootContents]) -> list[Draft]:
    """Give each tree its part by its name, or else by its file's."""
    parts: dict[str, dict[str, list[Path]]] = {table: {} for table in _TREES}
    for path, own in files.items():
        for tree, branches in own.trees.items():
            if table := _part(path, tree, branches):
                parts[table].setdefault(tree, []).append(path)
    draft: Draft = {"format": "trees", "est_edges": _EST_EDGES, "alpha": UNKNOWN}
    draft["time"] = [{"zenith": UNKNOWN, "seconds": UNKNOWN}]
    for table in ("mc", "generated", "on", "off"):
        tree, paths = next(iter(parts[table].items()), (UNKNOWN, []))
        branches = files[paths[0]].trees[tree] if paths else []
        draft[table] = {"files": file_names(paths), "tree": tree}
        draft[table] |= {key: _guess(_BRANCHES[key], branches) for key in _TREES[table][1]}
    draft["generated"]["impact_max"] = UNKNOWN
    if parts["mc"] and draft["mc"]["zenith"] == UNKNOWN:
        draft["time"] = UNKNOWN
        for table in _TREES:
            del draft[table]["zenith"]
    return [draft]


def _part(path: Path, tree: str, branches: list[str]) -> str | None:
    def called(name: str) -> str | None:
        tables = ("generated", "off", "on")
        return next((each for each in tables if re.search(_TREES[each][0], name, re.I)), None)

    if called(tree) is None and _guess(_BRANCHES["true_energy"], branches) != UNKNOWN:
        return "generated" if _guess(_BRANCHES["est_energy"], branches) == UNKNOWN else "mc"
    is_mc = re.search(_TREES["mc"][0], tree, re.I)
    return called(tree) or called(path.stem) or ("mc" if is_mc else None)


def histograms(files: Mapping[Path, RootContents]) -> list[Draft]:
    """Give an observation for each file with counts. Its response may be in another file."""

    def guess(pattern: str, paths: Iterable[Path], matrix: bool = False) -> tuple[Path, str] | None:
        for path in paths:
            for name, each in files[path].histograms.items():
                called = "exposure" if each.is_exposure else name
                fits = each.dimension > 1 if matrix else not re.search("migr|expos", called, re.I)
                if fits and re.search(pattern, called, re.I):
                    return path, name
        return None

    on = r"(^|[/_]|h)n?_?on(\b|_)"
    with_counts = [path for path in files if guess(f"{on}|exc", [path])]
    drafts = []
    for path in with_counts or list(files)[:1]:
        near = [path, *(other for other in files if other not in with_counts)]
        keys = {"excess": guess("exc", [path])}
        if guess(on, [path]):
            keys = {"on": guess(on, [path]), "off": guess("off", near), "alpha": None}
        area, migration = guess("area|aeff|coll", near), guess("mig|disp", near, matrix=True)
        if migration and (area or not guess("expos", near, matrix=True)):
            keys |= {"migration": migration, "area": area, "time": guess("time", near)}
        else:
            keys["exposure"] = guess("expos|resp", near, matrix=True)
        draft: Draft = {"format": "histograms", "file": path}
        for key, found in keys.items():
            own, name = found or (path, UNKNOWN)
            draft[key] = name if own == path else {"file": own, "path": name}
        drafts.append(draft)
    return drafts


def tables(parts: Mapping[str, list[Path]], has_alpha: bool) -> list[Draft]:
    """Give an observation for each table of counts, with the response if there is just one."""

    def only(part: str) -> Any:
        return parts[part][0] if len(parts.get(part, [])) == 1 else UNKNOWN

    response = {"exposure": only("exposure" if "exposure" in parts else "matrix")}
    if "exposure" not in parts and parts.keys() & {"area", "migration"}:
        matrix = only("migration" if "migration" in parts else "matrix")
        response = {"migration": matrix, "area": only("area"), "time": UNKNOWN}
    elif "exposure" not in parts and "matrix" in parts:
        response["true_edges"] = UNKNOWN
    alpha = {} if has_alpha else {"alpha": UNKNOWN}
    counts: Sequence[Any] = parts.get("counts") or [UNKNOWN]
    return [{"format": "tables", "counts": each, **alpha, **response} for each in counts]


def have_counts(observations: Iterable[Draft]) -> bool:
    """Tell whether drafts have found any counts or data, and not a response alone."""
    given = (table.get(key, UNKNOWN) for table in observations for key in ("on", "excess", "data"))
    return any((x.get("files") if isinstance(x, Mapping) else x) != UNKNOWN for x in given)
