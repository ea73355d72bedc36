"""DL3 files of a telescope whose response has a closed form, written by astropy in any layout.

Energies are in TeV and angles in degrees, as in the format.
"""

from dataclasses import dataclass, field

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from scipy.stats import norm

SOURCE = (83.633, 22.0145)
F0, INDEX = 4e-11, -2.5  # per TeV cm² s at 1 TeV
RESOLUTION = 0.2  # of ln(migra)
START = 3.0e8  # s
NODES = ([0, 0.25, 0.5, 0.75, 1, 1.5], [0, 0.25, 0.5, 0.75, 1, 1.5])
BINS = ([0, 0.3, 0.6, 0.9, 1.2], [0.3, 0.6, 0.9, 1.2, 1.5])
ONE = ([0.55], [0.65])
GAUSSIANS = ((1, 1.0), (0.3, 2.0), (0.02, 4.0))  # height, and sigma over the first's
GAMMA = 2.5


def area(energy, offset):
    return 1e5 * (1 - 0.2 * offset) / (1 + (0.15 / energy) ** 3)


def sigma(energy, offset):
    return 0.04 * energy**-0.1 * (1 + 0.1 * offset)


def density(psf, radius, width):
    """Return the PSF per deg², as the specification writes it."""
    if psf == "king":
        tail = (1 + radius**2 / (2 * GAMMA * width**2)) ** -GAMMA
        return (1 - 1 / GAMMA) / (2 * np.pi * width**2) * tail
    total = sum(2 * np.pi * height * (k * width) ** 2 for height, k in GAUSSIANS)
    return sum(h * np.exp(-(radius**2) / (2 * (k * width) ** 2)) for h, k in GAUSSIANS) / total


def containment(psf, radius, energy, offset):
    """Integrate the PSF numerically, so that no closed form is shared with the reader."""
    r = (np.arange(400) + 0.5) / 400 * radius
    rings = density(psf, r, sigma(np.asarray(energy)[..., None], offset)) * 2 * np.pi * r
    return rings.sum(axis=-1) * radius / 400


def expected_counts(est_edges, offset, live_time, psf=None, radius=None):
    """Return the source's events in measured bins with edges in GeV."""
    edges = np.geomspace(0.01, 100, 1601)
    energy = np.sqrt(edges[1:] * edges[:-1])
    rate = F0 * 1e4 * energy**INDEX * np.diff(edges) * area(energy, offset)
    if psf:
        rate = rate * containment(psf, radius, energy, offset)
    below = norm.cdf(np.log(est_edges[:, None] / 1e3 / energy) / RESOLUTION)
    return np.diff(below, axis=0) @ rate * live_time


def table(name, columns, **header):
    """Return a table of one row. A column is (values with the fastest axis first, unit)."""
    made = []
    for key, (values, unit) in columns.items():
        values = np.asarray(values, float)
        dim = str(values.shape).replace(" ", "") if values.ndim > 1 else None
        made.append(fits.Column(key, f"{values.size}E", unit, dim=dim, array=values.T[None]))
    hdu = fits.BinTableHDU.from_columns(made, name=name)
    hdu.header.update({key: value for key, value in header.items() if value is not None})
    return hdu


@dataclass
class Telescope:
    """The layout of a response: `psf` for full-enclosure, or `rad_max` for point-like."""

    psf: str | None = "table"
    rad_max: object = None  # a radius, or a function of estimated energy
    offsets: tuple = NODES
    per_decade: int = 16
    migra: object = field(default_factory=lambda: np.geomspace(0.2, 5, 81))
    energy_unit: str = "TeV"
    area_unit: str = "m2"
    angle_unit: str = "deg"
    thresholds: tuple = (0.1, 50.0)
    names: tuple = ("AEFF", "EDISP", "PSF")

    def hdus(self):
        edges, (low, high) = np.geomspace(0.01, 100, 4 * self.per_decade + 1), self.offsets
        energy = np.sqrt(edges[1:] * edges[:-1])[:, None]
        offset = (np.add(low, high) / 2)[None]
        bounds, theta = self._bounds("ENERG", edges), self._angles(THETA_LO=low, THETA_HI=high)
        kind = "FULL-ENCLOSURE" if self.psf else "POINT-LIKE"

        def response(name, columns, second, fourth, **header):
            classes = {"HDUCLAS2": second, "HDUCLAS3": kind, "HDUCLAS4": fourth}
            return table(name, columns, HDUCLASS="GADF", HDUCLAS1="RESPONSE", **classes, **header)

        values = (area(energy, offset) * u.m**2).to_value(self.area_unit), self.area_unit
        keywords = dict(zip(("LO_THRES", "HI_THRES"), self.thresholds, strict=True))
        keywords["RAD_MAX"] = None if callable(self.rad_max) else self.rad_max
        columns = bounds | theta | {"EFFAREA": values}
        made = [response(self.names[0], columns, "EFF_AREA", "AEFF_2D", **keywords)]
        chance = np.diff(norm.cdf(np.log(self.migra) / RESOLUTION)) / np.diff(self.migra)
        matrix = np.broadcast_to(chance[:, None], (len(energy), len(chance), offset.size))
        migra = {"MIGRA_LO": (self.migra[:-1], None), "MIGRA_HI": (self.migra[1:], None)}
        columns = bounds | migra | theta | {"MATRIX": (matrix, None)}
        made.append(response(self.names[1], columns, "EDISP", "EDISP_2D"))
        if self.psf:
            columns = bounds | theta | self._psf(sigma(energy, offset))
            made.append(response(self.names[2], columns, "PSF", f"PSF_{self.psf.upper()}"))
        if callable(self.rad_max):
            edges = np.geomspace(0.01, 100, 21)
            radii = self.rad_max(np.sqrt(edges[1:] * edges[:-1]))[:, None] + 0 * offset
            columns = self._bounds("ENERG", edges) | theta | self._angles(RAD_MAX=radii)
            made.append(response("RAD_MAX", columns, "RAD_MAX", "RAD_MAX_2D"))
        return made

    def _bounds(self, name, edges):
        edges, unit = (edges * u.TeV).to_value(self.energy_unit), self.energy_unit
        return {f"{name}_LO": (edges[:-1], unit), f"{name}_HI": (edges[1:], unit)}

    def _angles(self, **columns):
        unit = self.angle_unit
        return {key: ((each * u.deg).to_value(unit), unit) for key, each in columns.items()}

    def _psf(self, width):
        if self.psf == "king":
            return {"GAMMA": (GAMMA + 0 * width, None), **self._angles(SIGMA=width)}
        if self.psf == "table":
            rad = np.linspace(0, 0.8, 161)
            values = density("table", (rad[1:] + rad[:-1]) / 2, width[..., None])
            per_sr = (values / u.deg**2).to_value("sr-1"), "sr-1"
            return self._angles(RAD_LO=rad[:-1], RAD_HI=rad[1:]) | {"RPSF": per_sr}
        columns = {"SCALE": (np.pi * density("3gauss", 0, width) / 1.32, None)}
        for n, (height, k) in enumerate(GAUSSIANS, 1):
            columns |= self._angles(**{f"SIGMA_{n}": k * width})
            if n > 1:
                columns[f"AMPL_{n}"] = (height + 0 * width, None)
        return columns


def run_hdus(
    number=1,
    *,
    offset=0.6,
    source=SOURCE,
    gti=((0, 1200),),
    live_fraction=0.9,
    flux=1.0,
    background=2000,
    psf="table",
    energy_unit="TeV",
    seed=None,
    **header,
):
    """Return EVENTS and GTI of a wobble run. A keyword given as None is left out."""
    random = np.random.default_rng(seed or number)
    gti = np.array(gti, float) + START + 2000 * number
    good, target = np.diff(gti).sum(), SkyCoord(*source, unit="deg")
    pointing = target.directional_offset_by(100 * number * u.deg, offset * u.deg)
    edges = np.geomspace(0.01, 100, 801)
    true = np.sqrt(edges[1:] * edges[:-1])
    rate = flux * F0 * 1e4 * true**INDEX * np.diff(edges) * area(true, offset)
    true = np.repeat(true, random.poisson(rate * good * live_fraction))
    scaled = np.linspace(0, 40, 4001)  # radius over sigma
    within = np.cumsum(density(psf or "table", scaled, 1.0) * scaled)
    radii = np.interp(random.random(len(true)), within / within[-1], scaled) * sigma(true, offset)
    places = [
        centre.directional_offset_by(random.uniform(0, 360, len(away)) * u.deg, away * u.deg)
        for centre, away in (
            (target, radii * bool(psf)),
            (pointing, 1.5 * np.sqrt(random.random(background))),
        )
    ]
    measured = true * np.exp(random.normal(0, RESOLUTION, len(true)))
    energy = np.append(measured, 0.08 * (1 + random.pareto(1.2, background)))
    interval = random.choice(len(gti), len(energy), p=np.diff(gti)[:, 0] / good)
    columns = {
        "EVENT_ID": ("K", None, np.arange(len(energy))),
        "TIME": ("D", "s", random.uniform(*gti[interval].T)),
        "RA": ("E", "deg", np.concatenate([each.ra.deg for each in places])),
        "DEC": ("E", "deg", np.concatenate([each.dec.deg for each in places])),
        "ENERGY": ("E", energy_unit, (energy * u.TeV).to_value(energy_unit)),
    }
    events = fits.BinTableHDU.from_columns(
        [fits.Column(key, *each[:2], array=each[2]) for key, each in columns.items()], name="EVENTS"
    )
    intervals = fits.BinTableHDU.from_columns(
        [fits.Column(key, "D", "s", array=gti[:, n]) for n, key in enumerate(("START", "STOP"))],
        name="GTI",
    )
    clock = {"MJDREFI": 51910, "MJDREFF": 0.000742870370370241, "TIMESYS": "TT", "TIMEUNIT": "s"}
    keywords = {
        **{"HDUCLASS": "GADF", "HDUCLAS1": "EVENTS", "OBS_ID": number, "TELESCOP": "Toy"},
        **{"OBJECT": "Crab", "RA_OBJ": source[0], "DEC_OBJ": source[1], "OBS_MODE": "POINTING"},
        **{"RA_PNT": pointing.ra.deg, "DEC_PNT": pointing.dec.deg, "RADECSYS": "FK5"},
        **{"EQUINOX": 2000.0, "GEOLON": -17.89, "GEOLAT": 28.76, "ALTITUDE": 2200.0},
        **{"TSTART": gti.min(), "TSTOP": gti.max(), "ONTIME": good, "DEADC": live_fraction},
        **{"LIVETIME": good * live_fraction, "TIMEREF": "LOCAL", **clock, **header},
    }
    events.header.update({key: value for key, value in keywords.items() if value is not None})
    intervals.header.update({key: events.header[key] for key in clock if key in events.header})
    return [events, intervals]


def pulsar_hdus(number, pulsed, **run):
    """Return a run on the steady source and a pulsar of `pulsed` times its flux, at phase 0."""
    (steady, gti), random = run_hdus(number, **run), np.random.default_rng([number, 1])
    pulse = run_hdus(number, **run | {"flux": pulsed, "background": 0, "seed": (number, 2)})[0]
    events = np.concatenate([np.array(each.data) for each in (steady, pulse)])
    phase = np.append(random.random(len(steady.data)), random.normal(0, 0.012, len(pulse.data)) % 1)
    columns = [fits.Column(x.name, x.format, x.unit, array=events[x.name]) for x in steady.columns]
    columns.append(fits.Column("PHASE", "D", array=phase))
    return [fits.BinTableHDU.from_columns(columns, steady.header), gti]


def write(path, *hdus):
    path.parent.mkdir(parents=True, exist_ok=True)
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(path, overwrite=True)
    return path


def write_run(path, telescope=None, number=1, **run):
    """Write a run with its response."""
    telescope = telescope or Telescope()
    return write(path, *run_hdus(number, psf=telescope.psf, **run), *telescope.hdus())


def write_index(path, name, rows):
    from astropy.table import Table

    return write(path, fits.BinTableHDU(Table(rows=rows), name=name))


def write_store(folder, numbers, telescope, listed=None, **run):
    """Write runs that share one response file, with both index files."""
    responses = telescope.hdus()
    write(folder / "caldb" / "irf.fits.gz", *responses)
    kinds = {"EFF_AREA": "aeff", "EDISP": "edisp", "PSF": "psf", "RAD_MAX": "rad_max"}
    rows = []
    for n in numbers:
        write(folder / "data" / f"{n}.fits", *run_hdus(n, psf=telescope.psf, **run))
        rows += [(n, kind, kind, "data", f"{n}.fits", kind.upper()) for kind in ("events", "gti")]
        for header in (each.header for each in responses):
            kind, layout = kinds[header["HDUCLAS2"]], header["HDUCLAS4"].lower()
            rows.append((n, kind, layout, "caldb", "irf.fits.gz", header["EXTNAME"]))
    names = ("OBS_ID", "HDU_TYPE", "HDU_CLASS", "FILE_DIR", "FILE_NAME", "HDU_NAME")
    rows = [dict(zip(names, row, strict=True)) for row in rows]
    write_index(folder / "hdu-index.fits.gz", "HDU_INDEX", rows)
    write_index(
        folder / "obs-index.fits.gz", "OBS_INDEX", listed or [{"OBS_ID": n} for n in numbers]
    )
    return folder


def write_pulsar(path, pulsed=0.5):
    """Write a run with phases, and its response."""
    telescope = Telescope()
    return write(path, *pulsar_hdus(1, pulsed, psf=telescope.psf), *telescope.hdus())
