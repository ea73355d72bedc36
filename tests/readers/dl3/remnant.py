"""A supernova remnant like RX J1713.7-3946, simulated on the background and response of real runs.

Energies are in TeV and angles in degrees, as in the format.
"""

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from scipy.interpolate import RegularGridInterpolator

from tests.readers.dl3.files import write

CENTRE = SkyCoord(258.39, -39.76, unit="deg")
WOBBLE, INNER, OUTER, BLUR = 0.7, 0.35, 0.58, 0.07
_EDGES = np.geomspace(0.1, 100, 421)
_ENERGIES = np.sqrt(_EDGES[1:] * _EDGES[:-1])
_PHOTONS = 2.1e-11 * _ENERGIES**-2.04 * np.exp(-_ENERGIES / 18) * np.diff(_EDGES)
FLUX = _PHOTONS[_ENERGIES > 1].sum()  # per cm² s


def _gamma_rays(hdus, pointing, random):
    """Return the directions and estimated energies of those that a run detects."""
    aeff, edisp = hdus["AEFF"].data[0], hdus["EDISP"].data[0]
    top = aeff["EFFAREA"].max()
    true = np.repeat(_ENERGIES, random.poisson(_PHOTONS * 1e4 * top * hdus[1].header["LIVETIME"]))
    size = len(true)
    radius = np.cbrt(random.uniform(INNER**3, OUTER**3, size))
    z = radius * np.sqrt(1 - random.random(size) ** 2) * np.exp(2j * np.pi * random.random(size))
    z += random.normal(0, BLUR, (size, 2)) @ [1, 1j]
    seen = CENTRE.directional_offset_by(np.angle(z) * u.rad, abs(z) * u.deg)
    axes = np.log(aeff["ENERG_LO"] * aeff["ENERG_HI"]) / 2, aeff["THETA_LO"]
    area = RegularGridInterpolator(axes, aeff["EFFAREA"].T, bounds_error=False, fill_value=0)
    kept = random.random(size) * top < area((np.log(true), seen.separation(pointing).deg))
    below = edisp["MATRIX"][1].clip(0).cumsum(axis=0)[:, edisp["ENERG_HI"][:-1].searchsorted(true)]
    cell = (below < random.random(size) * below[-1]).sum(axis=0)
    migra = (edisp["MIGRA_LO"] + edisp["MIGRA_HI"])[cell] / 2
    return seen[kept], (true * migra)[kept]


def write_runs(paths, folder):
    """Point H.E.S.S. runs at the remnant. Their own events are turned at random about the axis."""
    random, written = np.random.default_rng(1), []
    for number, path in enumerate(paths):
        with fits.open(path) as hdus:
            header, old = hdus[1].header, hdus[1].data
            aim = SkyCoord(header["RA_PNT"], header["DEC_PNT"], unit="deg")
            offsets = SkyCoord(old["RA"], old["DEC"], unit="deg").separation(aim)
            pointing = CENTRE.directional_offset_by(90 * number * u.deg, WOBBLE * u.deg)
            own = pointing.directional_offset_by(random.uniform(0, 360, len(old)) * u.deg, offsets)
            seen, energy = _gamma_rays(hdus, pointing, random)
            columns = {
                "TIME": (old["TIME"], random.uniform(header["TSTART"], header["TSTOP"], len(seen))),
                "RA": (own.ra.deg, seen.ra.deg),
                "DEC": (own.dec.deg, seen.dec.deg),
                "ENERGY": (old["ENERGY"], energy),
            }
            header.update(RA_PNT=pointing.ra.deg, DEC_PNT=pointing.dec.deg, OBJECT="Remnant")
            header.update(RA_OBJ=CENTRE.ra.deg, DEC_OBJ=CENTRE.dec.deg)
            made = [fits.Column(key, "D", array=np.append(*each)) for key, each in columns.items()]
            events = fits.BinTableHDU.from_columns(made, header)
            written.append(write(folder / f"{number}.fits", events, *hdus[2:6]))
    return written
