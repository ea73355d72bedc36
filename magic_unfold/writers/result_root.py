"""Results as ROOT histograms and graphs."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from magic_unfold.core.arrays import Array
from magic_unfold.core.io.root_files import create_root
from magic_unfold.core.units import sed_factor
from magic_unfold.fitting.fit import ForwardFit
from magic_unfold.studies.quoted_fit import quoted_fit
from magic_unfold.studies.result import Result
from magic_unfold.unfolding.spectrum import Spectrum
from magic_unfold.writers.documents import stamp
from magic_unfold.writers.filled import HEADER, put_observation
from magic_unfold.writers.result_json import put_result
from magic_unfold.writers.root_graph import asymmetric_graph
from magic_unfold.writers.root_histogram import root_histogram

_SED = "E^{2} dN/dE [TeV cm^{-2} s^{-1}]"


def _graph(
    title: str, x: Array, y: Array, x_ends: tuple[Array, Array], y_ends: tuple[Array, Array]
) -> Any:
    """Return the graph of E² dN/dE for points of dN/dE and the ends of their bars."""
    factor = sed_factor(x)
    errors = [x - x_ends[0], x_ends[1] - x, (y - y_ends[0]) * factor, (y_ends[1] - y) * factor]
    return asymmetric_graph(title, ("E [GeV]", _SED), x, y * factor, np.array(errors))


def _points(spectrum: Spectrum, title: str, limits: bool = False) -> Any:
    """Return the graph of a spectrum's points, or that of its finite `limits`."""
    if limits:
        shown = spectrum.is_limit & np.isfinite(spectrum.upper_limit)
        rows = [spectrum.upper_limit] * 3  # a limit has no bar
    else:
        shown = ~spectrum.is_limit
        rows = [spectrum.flux, spectrum.flux_low, spectrum.flux_high]
    y, low, high = np.array(rows)[:, shown]
    edges = spectrum.edges
    return _graph(
        title, spectrum.energy[shown], y, (edges[:-1][shown], edges[1:][shown]), (low, high)
    )


def _put_spectrum(file: Any, folder: str, spectrum: Spectrum) -> None:
    """Write one method's histograms and graphs into a folder, with the paper's if it has them."""
    square = {"true": spectrum.edges, "true_2": spectrum.edges}
    folded = spectrum.folded
    made = {
        "flux": root_histogram(
            {"true": spectrum.edges}, spectrum.flux, spectrum.covariance.diagonal()
        ),
        "covariance": root_histogram(square, spectrum.covariance),
        "resolution": root_histogram(square, spectrum.resolution),
        "excess": root_histogram({"est": folded.est_edges}, folded.excess, folded.error**2),
        "expected": root_histogram({"est": folded.est_edges}, folded.expected),
        "sed": _points(spectrum, "observed SED"),
        "limits": _points(spectrum, "observed upper limits", limits=True),
    }
    if spectrum.mc_covariance is not None:
        made["mc_covariance"] = root_histogram(square, spectrum.mc_covariance)
    if intrinsic := spectrum.intrinsic:
        made["sed_intrinsic"] = _points(intrinsic, "intrinsic SED")
        made["limits_intrinsic"] = _points(intrinsic, "intrinsic upper limits", limits=True)
    if (response := spectrum.response) and (solution := spectrum.solution):
        est, true = {"est": response.est_edges}, {"true": response.true_edges}
        regularisation = np.zeros((len(response.used),) * 2)
        regularisation[np.ix_(response.used, response.used)] = solution.regularisation_matrix
        made |= {
            "M": root_histogram(est | true, response.full_migration),
            "S": root_histogram(true, solution.unfolded, solution.errors**2),
            "T": root_histogram(true | {"true_2": response.true_edges}, solution.covariance),
            "R": root_histogram(est | {"est_2": response.est_edges}, regularisation),
            "A_addcut": root_histogram(true, solution.acceptance),
            "exposure": root_histogram(true, response.exposure),
        }
    file.mkdir(folder).update(made)


def _put_main(file: Any, spectrum: Spectrum, fits: dict[str, ForwardFit | None]) -> None:
    """Write the graphs that MARS scripts read. As in MARS, they are corrected for absorption."""
    shown = spectrum.intrinsic or spectrum
    kind = "intrinsic" if shown.is_intrinsic else "observed"
    file["fGraph1E2"] = _points(shown, f"{kind} SED, {spectrum.method}")
    file["limits"] = _points(shown, f"{kind} upper limits", limits=True)
    for name, fit in fits.items():
        if fit:
            x = np.geomspace(*fit.energy_range, 100)
            file[name] = _graph(f"{kind} {fit.model}", x, fit.dnde(x), (x, x), fit.band(x))


def write_root(value: Result | Spectrum, path: Path) -> None:
    """Write a whole result, or one spectrum."""
    with create_root(path) as file:
        if isinstance(value, Spectrum):
            header, spectra, fits = stamp("spectrum"), {value.method: value}, {}
        else:
            header = stamp("result") | put_observation(file, value.observation)
            put_result(file, value)
            spectra = dict(value.methods)
            fits = {
                "fit": quoted_fit(value).fit and value.forward,
                "fit_recommended": value.models.get(value.recommended or ""),
            }
        file[HEADER] = json.dumps(header | {"method": value.method, "warnings": value.warnings})
        if value.method in spectra:
            _put_main(file, spectra[value.method], fits)
        for name, spectrum in spectra.items():
            _put_spectrum(file, name.replace("-", "_"), spectrum)
