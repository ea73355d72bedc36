"""Attenuation tables, parameters and users' functions with units."""

import astropy.units as u
import numpy as np
import pytest
from numpy.testing import assert_allclose

import magic_unfold as mu
from magic_unfold.models.absorption import absorption_from
from tests.toys import Toy

MANY = "E [TeV], z=0.1, z=0.3\n0.1, 0.2, 0.6\n1, 1, 5\n"


def test_the_table_of_mars_agrees_with_ebltable(reference):
    energy, path = np.geomspace(50, 2000, 12), reference / "mars-extras" / "tau_dominguez11.out"
    for redshift in (0.03, 0.212, 0.94):
        ours, peer = absorption_from(redshift, None, path), absorption_from(redshift, None, None)
        assert_allclose(np.log(ours(energy)), np.log(peer(energy)), rtol=0.02, atol=0.002)


@pytest.mark.parametrize(("redshift", "depths"), [(0.15, [0.3, 2]), (0.05, [0.1, 0.5])])
def test_depths_are_linear_between_redshifts(tmp_path, redshift, depths):
    (tmp_path / "tau").write_text(MANY)
    found = absorption_from(redshift, None, tmp_path / "tau")
    assert_allclose(-np.log(found(np.array([100, 1000]))), depths)


@pytest.mark.parametrize(
    ("text", "redshift", "message"),
    [
        (MANY, None, "holds 2 redshifts"),
        (MANY, 0.4, "from 0 to 0.3"),
        ("100 0.2 0.6\n1000 1 5\n", 0.1, "lists all 2"),
        ("# z = 0.1 0.3\n100 0.9 0.6\n1000 0.5 0.1\n", 0.1, "not exp"),
        ("100 0.9\n1000 0.5\n", 0.1, "one redshift"),
        ("energy tau[mag]\n100 0.1\n1000 0.5\n", None, "mag"),
    ],
)
def test_tables_that_are_refused(tmp_path, text, redshift, message):
    (tmp_path / "tau").write_text(text)
    with pytest.raises(mu.UnfoldError, match=message):
        absorption_from(redshift, None, tmp_path / "tau")


def test_attenuations_in_percent(tmp_path):
    (tmp_path / "a").write_text("# Energies in MeV\nenergy transmission[%]\n1e5 0.9\n1e6 0.5\n")
    for given in (tmp_path / "a", ([0.1, 1] * u.TeV, [0.9, 0.5] * u.percent)):
        assert_allclose(absorption_from(None, None, given)(np.array([100, 1e3])), [0.009, 0.005])


def test_quantities_around_a_users_function(toy):
    def model(energy, f0=3e-7 / (u.TeV * u.m**2 * u.s), a=-2.5, ecut=5 * u.TeV, e0=0.3 * u.TeV):
        dnde = f0 * (energy / e0) ** a * np.exp(-energy / ecut)
        return dnde * 10 * u.ph / (u.GeV * u.m**2 * u.s)

    observation = toy.draw(1)
    fit = mu.forward(observation, model, fixed={"ecut": 8 * u.TeV})
    same = mu.forward(observation, "power-law-cutoff", e0=300, fixed={"ecut": 8000})
    assert fit.values["f0"] == pytest.approx(same.values["f0"], rel=1e-3, abs=0)
    with pytest.raises(mu.UnfoldError, match="must return dN/dE"):
        mu.forward(observation, lambda energy, f0=1.0: f0 / energy * u.erg / u.cm**2 / u.s)
    with pytest.raises(mu.UnfoldError, match="no kind of plain number"):
        mu.forward(observation, "power-law", fixed={"a": -2 * u.TeV})


@pytest.mark.parametrize("default", [2000, np.int64(2000), np.float32(2000), "2 TeV"])
def test_a_users_function_keeps_its_own_e0_however_it_is_written(default):
    def model(energy, f0=1e-11, a=-2.5, e0=default):
        return f0 * (energy / e0) ** a

    fit = mu.forward(Toy(lambda e: 5e-12 * (e / 2000) ** -2.4).expected(), model)
    assert (fit.e0, fit.values["f0"]) == (2000, pytest.approx(5e-12, rel=0.01, abs=0))
