"""A SpectrumDatasetOnOff that Gammapy wrote in its own format, ``gadf``.

Each map is an extension with the column ``DATA``, and its axes are in one named ``<map>_BANDS``.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from magic_unfold.core import units
from magic_unfold.core.arrays import RANGE_TOLERANCE, Array, edges_from_bounds, same_edges
from magic_unfold.core.errors import UnfoldError, reading
from magic_unfold.core.io.fits_tables import IMAGE, FitsTable
from magic_unfold.observation.observation import Observation
from magic_unfold.readers.fits_times import good_times
from magic_unfold.readers.gammapy_datasets import NOT_ON_OFF, Maps, from_maps

_NEEDED = ("COUNTS", "COUNTS_OFF", "ACCEPTANCE", "ACCEPTANCE_OFF", "EXPOSURE", "EDISP")
_Tables = Mapping[str, FitsTable]


def is_dataset_file(extensions: Sequence[FitsTable]) -> bool:
    """Tell whether a FITS file holds a dataset of Gammapy's."""
    return any(each.name == "COUNTS_BANDS" for each in extensions)


def read_dataset_file(extensions: Sequence[FitsTable], name: str) -> Observation:
    """Read a dataset, with its safe and fit masks. The format has no live time, only GTIs."""
    tables = {each.name: each for each in extensions}
    with reading(extensions[0].path, "a Gammapy dataset"):
        if missing := [each for each in _NEEDED if each not in tables]:
            raise UnfoldError(f"has no {', '.join(missing)}. It {NOT_ON_OFF}")
        est_edges = _edges(tables, "COUNTS", 1)

        def by_energy(key: str, kind: units.Units = units.NUMBER) -> Array:
            if not same_edges(_edges(tables, key, 1), est_edges, RANGE_TOLERANCE):
                raise UnfoldError(f"the energies of {key} are not those of COUNTS. Write it again.")
            return _values(tables, key, kind)

        mask = np.ones(len(est_edges) - 1, bool)
        for key in tables.keys() & {"MASK_SAFE", "MASK_FIT"}:
            mask &= by_energy(key) > 0
        with np.errstate(divide="ignore", invalid="ignore"):
            alpha = by_energy("ACCEPTANCE") / by_energy("ACCEPTANCE_OFF")
        gti, notes = good_times(tables["COUNTS"], extensions)
        maps = Maps(
            est_edges,
            _edges(tables, "EXPOSURE", 1),
            by_energy("COUNTS", units.COUNTS),
            by_energy("COUNTS_OFF", units.COUNTS),
            alpha,
            mask,
            _values(tables, "EXPOSURE", units.EXPOSURE),
            *_migration(tables),
            None,
            gti,
            dict(tables["META_TABLE"].columns) if "META_TABLE" in tables else {},
        )
        made = from_maps(maps, name)
    return replace(made, origin=replace(made.origin, notes=notes))


def _values(tables: _Tables, key: str, kind: units.Units) -> Array:
    data = np.array(tables[key].columns[IMAGE], float)
    if data.size != len(data):
        raise UnfoldError(f"its {key} is a map of the sky. It {NOT_ON_OFF}")
    return data.ravel() * tables[key].factor(IMAGE, kind, "")


def _edges(tables: _Tables, key: str, axis: int) -> Array:
    """Return the edges in GeV of an axis. The table of bands has a row for each cell of a map."""
    bands = tables[f"{key}_BANDS"]
    names = bands.header.word(f"AXCOLS{axis}").split(",")
    bounds = np.unique([bands.converted_per_row(name, units.ENERGY, "") for name in names], axis=1)
    return edges_from_bounds(bounds[0], bounds[1], f"{key}_BANDS")


def _migration(tables: _Tables) -> tuple[Array, tuple[Array, Array]]:
    """Return the migration as [estimated, true], and its edges."""
    if "MIGRA" in tables["EDISP_BANDS"].columns:
        raise UnfoldError(
            "its EDISP is a density in migra. Before writing it, set dataset.edisp = "
            "dataset.edisp.to_edisp_kernel_map(energy_axis), or pass the dataset itself to read."
        )
    est, true = _edges(tables, "EDISP", 1), _edges(tables, "EDISP", 2)
    data = np.array(tables["EDISP"].columns[IMAGE], float).reshape(len(true) - 1, len(est) - 1, -1)
    if not np.allclose(data, data[..., :1], equal_nan=True):
        raise UnfoldError(
            "its EDISP varies over the sky. Before writing it, set dataset.edisp = "
            "dataset.edisp.to_region_nd_map(region), or pass the dataset itself to read."
        )
    return data[..., 0].T * tables["EDISP"].factor(IMAGE, units.NUMBER, ""), (est, true)
