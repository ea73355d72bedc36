"""Every file that a release wrote opens whole: each value is compared with the raw content.

Files are also written again from what was loaded, which shows that nothing was dropped on the way
in, and that today's files hold all that the old ones did.
"""

import base64
import json
import math
import zlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pytest
import uproot
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

import magic_unfold as mu
from magic_unfold.core.warning_codes import Code, code_of
from tests.promises.golden import TOY as golden_toy
from tests.promises.inventory import NOT_PROMISED
from tests.toys import PROJECT

FOLDERS = sorted((PROJECT / "tests" / "formats").glob("format_*"))
STAMP = ("format", "written_by")
# Keys that are no attribute of the loaded object. Writing it again checks them.
NO_ATTRIBUTE = {*STAMP, "kind", "data", "e_min", "e_max", "function", *NOT_PROMISED["Spectrum"]}
NO_ATTRIBUTE |= {"warning_codes", "dnde", "growth"}
ROUNDING = 1e-10


def golden(*patterns):
    found = [path for folder in FOLDERS for each in patterns for path in sorted(folder.glob(each))]
    names = ["-".join(path.relative_to(FOLDERS[0].parent).parts) for path in found]
    return pytest.mark.parametrize("path", found, ids=names)


def unpacked(value):
    if isinstance(value, dict) and "float64_zlib_base64" in value:
        raw = zlib.decompress(base64.b64decode(value["float64_zlib_base64"]))
        return np.frombuffer(raw, "<f8").reshape(value["shape"]).tolist()
    return value


def assert_holds(value, raw, where="", skip=STAMP):
    """Assert that an object, or other JSON, has every value of some JSON."""
    value, raw = unpacked(value), unpacked(raw)
    if isinstance(raw, dict):
        for key, each in raw.items():
            if isinstance(value, Mapping) and not (key in STAMP and not where):
                assert_holds(value[key], each, f"{where}/{key}", skip)
            elif key not in skip:
                name = key if hasattr(value, key) else f"_{key}"
                assert_holds(getattr(value, name), each, f"{where}/{key}", skip)
    elif isinstance(raw, list):
        assert len(value) == len(raw), where
        for one, other in zip(value, raw, strict=True):
            assert_holds(one, other, where, skip)
    elif raw is None:
        assert value is None or not math.isfinite(value), where
    elif isinstance(raw, float):
        assert math.isclose(value, raw, rel_tol=ROUNDING), where
    else:
        assert value == raw, where


@golden("*.json", "**/*/result.json", "*/light_curve.json")
def test_json_loads_whole(path, tmp_path):
    raw, loaded = json.loads(path.read_text()), mu.load(path)
    mu.save(loaded, tmp_path / "again.json")
    assert_holds(json.loads((tmp_path / "again.json").read_text()), raw)
    if raw["kind"] == "forecast":
        del raw["result"]["name"]
    if raw["kind"] == "result":
        assert loaded.observation.name == raw.pop("name")
        if raw["spectrum"] is None:
            del raw["spectrum"]
    assert_holds(loaded, raw, skip=NO_ATTRIBUTE)
    assert repr(loaded)


@golden("spectrum.json")
def test_null_is_an_upper_end_at_infinity(path):
    spectrum = mu.load(path)
    assert spectrum.upper_limit[-1] == spectrum.flux_high[-1] == np.inf


@golden("fit.json", "fit_function.json")
def test_a_loaded_fit_can_be_evaluated(path):
    raw, energy = json.loads(path.read_text()), np.array([200.0, 1000.0, 5000.0])
    p, x = raw["values"], energy / (raw["e0"] if raw["model"] != "own" else 1000)
    dnde = p["f0"] * x ** (p["a"] + p.get("b", 0) * np.log10(x))
    dnde *= np.exp(-energy / p.get("ecut", np.inf))
    fit = mu.load(path)
    assert_allclose(fit.dnde(energy), dnde, rtol=1e-6)
    assert_allclose(
        fit.dnde(1000, observed=True), dnde[1] * (0.8 if raw["absorption"] else 1), 1e-3
    )
    # At the reference energy of a power law, the band is the error of f0.
    if len(p) == 2:
        assert_allclose(np.log(fit.band(1000)[1] / p["f0"]), raw["errors"]["f0"] / p["f0"], 1e-4)


@golden("light_curve.ecsv", "light_curve.fits")
def test_a_light_curves_table_is_written_again_with_every_column(path, tmp_path):
    mu.save(mu.load(path.with_suffix(".json")), tmp_path / path.name)
    old, new = Table.read(path), Table.read(tmp_path / path.name)
    assert old.meta.keys() <= new.meta.keys()
    for name in old.colnames:
        assert new[name].unit == old[name].unit
        assert_allclose(
            np.array(new[name], float), np.array(old[name], float), ROUNDING, err_msg=name
        )


@golden("result.root", "result_varying.json")
def test_a_saved_result_still_gives_its_likelihood(path):
    if path.parent.name >= "format_3":
        fit = mu.load(path).forward
        assert -2 * fit.log_likelihood(fit.log_likelihood.best) == pytest.approx(fit.stat, abs=0.01)
    else:
        assert mu.forward(mu.read(path)).log_likelihood.parameters[0] == "f0"


@golden("ogip.pha")
def test_ogip_reads_whole(path):
    observation = mu.read(path)
    assert_array_equal(observation.on, Table.read(path, hdu="SPECTRUM")["COUNTS"])
    assert_allclose(observation.exposure, golden_toy.exposure, rtol=1e-6, atol=1e-30)


def header_of(file):
    return json.loads(str(file["magic_unfold"]))


def assert_described(observation, described):
    # Reading adds the file itself to the origin, and makes the paths absolute.
    files = {Path(each).name for each in described["origin"].pop("files")}
    assert files <= {Path(each).name for each in observation.origin.files}
    assert {*described["origin"].pop("notes", ())} <= {*observation.origin.notes}  # it may add one
    codes = [each and Code(each) for each in described.get("warning_codes", ())]
    assert [code_of(each) for each in observation.warnings[: len(codes)]] == codes
    described["origin"].pop("readings", None)  # reading it now takes the place of that one
    assert_holds(observation, described, "observation", skip=("warning_codes",))


@golden("filled*.root", "result.root")
def test_an_observation_reads_whole(path):
    observation = mu.read(path)
    with uproot.open(path) as file:
        header = header_of(file)
        assert_described(observation, header["observation"])
        for part, described in zip(observation.parts, header["parts"], strict=True):
            assert_described(part, described)
        for number, part in enumerate(observation.parts or [observation]):
            assert_part(part, file[f"observation_{number}"])


def assert_part(part, raw):
    for name in ("on", "off", "alpha", "excess", "covariance", "usable", "exposure"):
        assert_array_equal(getattr(part, name), raw[name].values() if name in raw else None, name)
    assert_array_equal(part.est_edges, raw["exposure"].axis(0).edges())
    assert_array_equal(part.true_edges, raw["exposure"].axis(1).edges())
    variance = raw["exposure"].variances()
    assert_array_equal(part.exposure_variance, variance if variance.any() else None)
    assert (part.zenith is not None) == ("area" in raw)
    if part.zenith:
        assert_array_equal(part.zenith.edges, raw["time"].axis().edges())
        assert_array_equal(part.zenith.time, raw["time"].values())
        assert_array_equal(part.zenith.area, raw["area"].values())
        assert_array_equal(part.zenith.variance, raw["area"].variances())


def numbers_of(thing):
    if thing.classname.startswith("TGraph"):
        return [thing.member(x) for x in ("fX", "fY", "fEXlow", "fEXhigh", "fEYlow", "fEYhigh")]
    return [thing.values(), thing.variances(), *(axis.edges() for axis in thing.axes)]


@golden("*.root")
def test_a_root_file_is_written_again_with_every_object(path, tmp_path):
    source = path.with_suffix(".json")
    mu.save(mu.load(source) if source.exists() else mu.read(path), tmp_path / "again.root")
    with uproot.open(path) as old, uproot.open(tmp_path / "again.root") as new:
        assert header_of(old).keys() <= header_of(new).keys()
        for name, kind in old.classnames(cycle=False).items():
            if kind.startswith(("TH", "TGraph")):
                assert new[name].classname == kind
                for was, now in zip(numbers_of(old[name]), numbers_of(new[name]), strict=True):
                    assert_allclose(now, was, rtol=ROUNDING, err_msg=name)


def spectrum_of(path):
    spectrum = mu.load(path.with_name("spectrum.json"))
    return spectrum.intrinsic if "intrinsic" in path.name else spectrum


def tables_in(path):
    """Return the points and their covariance."""
    if path.suffix == ".fits":
        return [Table.read(path, hdu=name) for name in ("FLUXPOINTS", "COVARIANCE")]
    return [Table.read(path), Table.read(path.with_name(f"{path.stem}_covariance.ecsv"))]


flux_tables = golden("flux_points.*", "flux_points_intrinsic.*")


@flux_tables
def test_a_flux_table_is_written_again_with_every_column(path, tmp_path):
    mu.save(spectrum_of(path), tmp_path / path.name)
    for old, new in zip(tables_in(path), tables_in(tmp_path / path.name), strict=True):
        assert new.meta["MUFORMAT"] >= old.meta.pop("MUFORMAT")
        assert {key: new.meta[key] for key in old.meta} == old.meta
        for name in old.colnames:
            assert (new[name].unit, new[name].dtype) == (old[name].unit, old[name].dtype)
            assert_allclose(np.array(new[name]), np.array(old[name]), ROUNDING, err_msg=name)


@flux_tables
def test_astropy_reads_a_flux_table(path):
    spectrum, (points, covariance) = spectrum_of(path), tables_in(path)
    assert_allclose(points["mean_dnde"].quantity.to_value("TeV-1 cm-2 s-1"), spectrum.flux)
    assert_allclose(points["e_min"].quantity.to_value("GeV"), spectrum.edges[:-1])
    assert_array_equal(points["is_ul"], spectrum.is_limit)
    assert_allclose(np.diagonal(covariance["covariance"]), points["dnde_err"] ** 2)


@flux_tables
@pytest.mark.slow
def test_gammapy_reads_a_flux_table(path, gammapy):
    from gammapy.estimators import FluxPoints

    points, table = FluxPoints.read(path), tables_in(path)[0]
    for name in ("dnde", "dnde_err", "dnde_errn", "dnde_errp", "dnde_ul"):
        read = getattr(points, name).quantity.ravel().to_value(table[name].unit)
        assert_allclose(read, np.array(table[name]), rtol=1e-6)
    assert_array_equal(points.is_ul.data.ravel(), table["is_ul"])
