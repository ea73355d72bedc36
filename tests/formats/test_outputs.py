import dataclasses
import json
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import uproot
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal

import magic_unfold as mu
from magic_unfold.core.results.lazy import Lazy
from magic_unfold.core.version import FORMAT
from magic_unfold.simulation.telescope import crab
from magic_unfold.unfolding.spectrum import Deferred
from tests.problems import image_problem
from tests.toys import EDGES, PROJECT, Toy

FORMAT_1 = Path(__file__).parent / "format_1"


def assert_equal(first, second, skip=("minuit", "files", "_readings")):
    if isinstance(first, Lazy):
        assert_equal(first.get(), second.get())
    elif isinstance(first, partial):  # how a fit finds its likelihood
        assert callable(second)
    elif dataclasses.is_dataclass(first):
        assert type(first) is type(second)
        for field in dataclasses.fields(first):
            # A search's warnings are saved among the spectrum's own.
            if field.name not in skip and (type(first), field.name) != (Deferred, "warnings"):
                assert_equal(getattr(first, field.name), getattr(second, field.name))
    elif isinstance(first, Mapping):
        assert list(first) == list(second)
        assert_equal(tuple(first.values()), tuple(second.values()))
    elif isinstance(first, tuple):
        for a, b in zip(first, second, strict=True):
            assert_equal(a, b)
    else:
        assert_array_equal(first, second)


@pytest.fixture(scope="module")
def folder(result, tmp_path_factory):
    folder = tmp_path_factory.mktemp("result")
    mu.save(result, folder)
    return folder


def test_result_json_is_strict_and_has_the_promised_keys(folder, result):
    document = json.loads((folder / "result.json").read_text(), parse_constant=pytest.fail)
    points = {"method", "e_min", "e_max", "flux", "flux_low", "flux_high", "covariance"}
    assert document["format"] == 4
    assert document["data"]["on"] == sum(part.on.sum() for part in result.observation.parts)
    assert points <= document["spectrum"].keys()
    for each in document["methods"].values():
        assert (
            points | {"strength", "chi2", "ndf", "noise_ratio", "trace_r", "acceptable"}
            <= each.keys()
        )
    assert {"model", "statistic", "e0", "values", "errors", "stat"} <= document["forward"].keys()


def test_a_result_loads_back_whole(folder, result):
    loaded = mu.load(folder)
    assert_equal(result, loaded)
    assert repr(loaded) == repr(result)
    assert_equal(result.observation, mu.read(folder / "result.root"))


def test_the_record_repeats_the_result(tmp_path):
    mu.run(
        PROJECT / "data" / "tables" / "analysis.toml",
        tmp_path,
        plots=False,
        e0="1 TeV",
        true_edges=EDGES[2:],
    )
    saved = mu.load(tmp_path)
    assert len(saved.provenance["inputs"][-1]["sha256"]) == 64
    assert saved.provenance["versions"]["numpy"] == np.__version__
    again = mu.run(list(saved.provenance["cards"]), **saved.settings)
    assert_array_equal(again.spectrum.flux, saved.spectrum.flux)


def test_other_results_load_back(tmp_path, toy):
    y, k, m, _ = image_problem()
    no_area = toy.draw(1, exposure=toy.exposure * (toy.true_edges[1:] < 4000))
    for value in (
        mu.solve(y, k, m),
        mu.unfold(no_area, true_edges=EDGES),
        mu.closure(toy.draw(1), toys=3, methods=[]),
    ):
        mu.save(value, tmp_path / "saved.json")
        assert_equal(value, mu.load(tmp_path / "saved.json"))


def test_a_users_model_is_saved_as_numbers(tmp_path, toy):
    fit = mu.forward(toy.draw(1), lambda e, f0, a: f0 * (e / 500) ** a)
    mu.save(fit, tmp_path / "fit.json")
    assert_allclose(mu.load(tmp_path / "fit.json").band([100, 3000]), fit.band([100, 3000]), 1e-5)


def test_filled_files_keep_everything_and_combine(tmp_path, toy):
    observation = mu.read(PROJECT / "data" / "crab" / "analysis.toml")
    mu.save(observation, tmp_path / "a.root")
    mu.save(toy.draw(1), tmp_path / "b.root")
    assert_equal(observation, mu.read(tmp_path / "a.root"))
    assert mu.read(tmp_path / "*.root").on.sum() == observation.on.sum() + toy.draw(1).on.sum()
    with pytest.raises(mu.UnfoldError, match="same events"):
        mu.read([tmp_path / "a.root", PROJECT / "data" / "crab" / "analysis.toml"])


def test_files_of_format_1_open():
    document = json.loads((FORMAT_1 / "result.json").read_text())
    loaded = mu.load(FORMAT_1)
    assert_array_equal(loaded.spectrum.upper_limit, document["spectrum"]["upper_limit"])
    assert loaded.forward.errors == document["forward"]["errors"]
    assert loaded.methods["tikhonov"].solution.scan.chi2.size == 30
    for name in ("result.root", "filled.root"):
        assert mu.read(FORMAT_1 / name).on.sum() == document["data"]["on"]
    assert mu.load(FORMAT_1 / "closure.json").toys == 10


def test_a_later_format_asks_for_an_upgrade(tmp_path):
    (tmp_path / "result.json").write_text(json.dumps({"format": FORMAT + 1, "kind": "result"}))
    with pytest.raises(mu.UnfoldError, match="Upgrade"):
        mu.load(tmp_path)


def test_inputs_are_never_overwritten_and_a_failure_changes_nothing(tmp_path, result):
    mu.save(result.observation, tmp_path / "result.root")
    before = (tmp_path / "result.root").read_bytes()
    with pytest.raises(mu.UnfoldError, match="is an input"):
        mu.run(tmp_path / "result.root", tmp_path, plots=False, methods=[])
    assert [path.name for path in tmp_path.iterdir()] == ["result.root"]
    assert (tmp_path / "result.root").read_bytes() == before


def test_exported_dnde_is_the_flux_at_e_ref(tmp_path):
    steep = Toy(lambda e: crab(e) * (e / 300) ** -1.5, hours=3000)
    mu.save(mu.unfold(steep.expected(), true_edges=EDGES[:8]), tmp_path / "points.ecsv")
    table, covariance = (Table.read(tmp_path / f"points{end}.ecsv") for end in ("", "_covariance"))
    assert_allclose(table["dnde"], steep.dnde(np.array(table["e_ref"])), rtol=0.015)
    assert_allclose(np.diagonal(covariance["covariance"]), table["dnde_err"] ** 2)


def test_the_graph_reads_back_with_uproot(folder, result):
    spectrum, graph = result.spectrum, uproot.open(folder / "result.root")["likelihood/sed"]
    assert_allclose(
        graph.values("y"), (spectrum.flux * (spectrum.energy / 1000) ** 2)[~spectrum.is_limit]
    )


def test_real_root_opens_the_result(folder, result, root):
    intrinsic = result.spectrum.intrinsic
    shown = ~intrinsic.is_limit
    with root.TFile(str(folder / "result.root")) as file:
        graph = file["fGraph1E2"]
        assert graph.ClassName() == "TGraphAsymmErrors"
        x, y, left, up = np.array(
            [
                [get(n) for n in range(graph.GetN())]
                for get in (
                    graph.GetPointX,
                    graph.GetPointY,
                    graph.GetErrorXlow,
                    graph.GetErrorYhigh,
                )
            ]
        )
        assert_allclose(x - left, intrinsic.edges[:-1][shown])
        assert_allclose(
            [y, y + up], np.array([intrinsic.flux, intrinsic.flux_high])[:, shown] * (x / 1000) ** 2
        )
        assert (
            file["tikhonov/covariance"].GetBinContent(2, 3)
            == result.methods["tikhonov"].covariance[1, 2]
        )
        assert file["observation_0/exposure"].GetXaxis().GetTitle() == "E_{est} [GeV]"
        assert all(file.Get(key) for key in uproot.open(folder / "result.root"))


@pytest.mark.parametrize("ending", ["ecsv", "fits"])
def test_gammapy_opens_the_flux_points(folder, result, gammapy, ending):
    from gammapy.estimators import FluxPoints

    points, spectrum = FluxPoints.read(folder / f"flux_points.{ending}"), result.spectrum
    assert_allclose(points.energy_axis.edges.to_value("GeV"), spectrum.edges)
    assert_allclose(
        points.dnde.quantity.to_value("TeV-1 cm-2 s-1").ravel(), spectrum.to_table()["dnde"], 1e-5
    )
    assert_array_equal(points.is_ul.data.ravel(), spectrum.is_limit)
