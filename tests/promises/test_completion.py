"""What Tab offers on each public object. Every name here is promised for ever once it is released.

If a test fails for a new name, put an underscore in front of that name, unless users need it.
"""

import dataclasses
import warnings

import pytest

import magic_unfold as mu
from tests.promises import inventory
from tests.toys import Toy

OFFERED = {
    "Agreement": "agree chi2 instruments ndf probability warnings",
    "Agreement.instruments": "e_max e_min energy flux flux_high flux_low ratio",
    "Closure": "methods name plot seed toys truth warnings",
    "Figures": "bias coverage edges failed pull_mean pull_width truth",
    "FluxPoints": """
        columns confidence covariance e_max e_min energy energy_range error_high error_low files
        is_intrinsic is_limit is_unfolded limit_sigmas name quantity to_dnde upper_limit usable
        value
    """,
    "Forecast": """
        curvature_time detection_time draw excess li_ma_threshold li_ma_time name notes observation
        plot provenance result sensitivity settings significance spectrum time warnings
    """,
    "ForwardFit": """
        absorption aic band covariance decorrelation_energy dnde e0 energy_flux energy_range errors
        fixed integral_flux levels limit log_likelihood mc_covariance minos minuit model name ndf
        nuisance outside_points peak_energy plot probability profiles rank stat statistic
        statistical_errors systematics to_table valid values warnings
    """,
    "IntegralFlux": """
        confidence convention crab_flux energy_range flux flux_error flux_high flux_low index
        is_limit mc_error name nuisance plot significance spectrum systematics upper_limit warnings
    """,
    "LightCurve": """
        bin_index bin_index_error by chi2 confidence convention crab_flux effective_time
        energy_range excess_variance excess_variance_error fit flux flux_error flux_high flux_low
        fractional_variability fractional_variability_error index index_flux_correlation
        index_meaning index_probability is_limit mc_error mean_flux mean_index name ndf notes
        nuisance off on plot probability profile_fit provenance shape_parameters significance
        spectrum time time_max time_min to_table upper_limit warnings
    """,
    "LogLikelihood": "best errors limits parameters",
    "Measurement": "error value",
    "ModelComparison": "chi2 expected ndf probability",
    "Observation": """
        alpha covariance effective_time est_edges excess exposure exposure_variance from_counts
        from_excess gti instrument name off on origin parts plot runs significance source_name
        to_hist true_edges usable warnings zenith
    """,
    "Origin": "coarse_edges cuts data_ids files mc_id notes selection skipped zenith_angle",
    "Profile": "interval stat values",
    "ProfileFit": """
        chi2 errors flux ndf plot probability profile time valid values warnings
    """,
    "Result": """
        agreement checks detected failed_checks failures fit forward integral_flux method methods
        models notes objections observation plot points_fit provenance recommended representative
        settings significance spectrum spread verdict warnings
    """,
    "Scan": "chi2 noise_ratio reg_schmelling reg_tikhonov strength trace_r",
    "Sensitivity": """
        background crab criterion e2dnde edges excess integral_background integral_crab
        integral_criterion integral_excess integral_flux is_rough min_background_share min_events
        min_significance
    """,
    "Solution": """
        acceptable acceptance before_correction chi2 converged covariance effective_ndf eigenvalues
        errors folded gain hesse_covariance measured measured_covariance method migration ndf
        noise_ratio plot probability propagated_covariance rank reasons reg_schmelling reg_tikhonov
        regularisation_matrix resolution scan strength trace_r unfolded warnings
    """,
    "Spectrum": """
        acceptable chi2 confidence covariance determined e2dnde e2dnde_error edges energy
        energy_flux flux flux_error flux_high flux_low integral_flux intrinsic is_limit
        mc_covariance method name ndf noise_ratio nuisance plot reasons resolution significance
        solution statistical_covariance strength systematics to_hist to_table trace_r upper_limit
        warnings
    """,
    "Survey": "name notes plot results to_table warnings",
    "ZenithResponse": "area edges exposure time variance",
}


def offered(value):
    names = {name for name in dir(value) if not name.startswith("_")}
    return names - set(dir(tuple)) if isinstance(value, tuple) else names


@pytest.fixture(scope="module")
def objects():
    found = {label.partition(",")[0]: value for label, value in inventory.samples().items()}
    found |= {name: inventory.samples()[name] for name in ("Observation", "ForwardFit")}
    runs = [
        dataclasses.replace(Toy().draw(n, gti=[[58_000 + n, 58_000.9 + n]]), instrument=name)
        for n, name in enumerate("AB")
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mu.UnfoldWarning)
        fit = mu.forward(runs[0], "power-law", redshift=0.03, nuisance={"ebl_scale": 0.2})
        agreement = mu.compare(mu.combine(runs), methods=[]).agreement
        return found | {
            "Agreement": agreement,
            "Agreement.instruments": agreement.instruments["A"],
            "FluxPoints": mu.fit_points(found["Spectrum"].to_table()).outside_points[0],
            "LogLikelihood": fit.log_likelihood,
            "Profile": fit.profiles["ebl_scale"],
        }


@pytest.mark.slow
@pytest.mark.parametrize("name", OFFERED)
def test_no_new_name_appears(objects, name):
    assert offered(objects[name]) == set(OFFERED[name].split())


def test_every_public_class_is_listed():
    classes = {name for name in mu.__all__ if dataclasses.is_dataclass(getattr(mu, name))}
    assert classes <= OFFERED.keys()


def test_the_modules_offer_only_their_public_names():
    assert offered(mu) == {*mu.__all__, "plot"}
    assert offered(mu.plot) == set(mu.plot.__all__)


@pytest.mark.parametrize(
    ("name", "internals"),
    [
        ("Spectrum", ["deferred", "folded", "smearing", "slope"]),
        ("ForwardFit", ["deferred", "folded", "function", "goodness"]),
        ("Observation", ["mc", "nuisance"]),
    ],
)
def test_released_internals_work_but_do_not_complete(name, internals):
    value = inventory.samples()[name]
    assert all(getattr(value, each) is not None for each in internals)
    assert not offered(value) & set(internals)
