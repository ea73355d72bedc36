"""The public `unfold`. It stands above the fits, since its limits may assume the shape of one."""

from collections.abc import Mapping
from typing import Any

from magic_unfold.core.errors import announce, one_of
from magic_unfold.core.parallel.threads import single_threaded
from magic_unfold.core.results.ownership import snapshot
from magic_unfold.observation.nuisance import refuse_absorption
from magic_unfold.observation.observation import Observation
from magic_unfold.settings.analysis import Settings
from magic_unfold.settings.signatures import public
from magic_unfold.studies.assumed_shape import Shape
from magic_unfold.unfolding.analysis import SplineAnalysis
from magic_unfold.unfolding.spectrum import Spectrum
from magic_unfold.unfolding.unfold import METHOD_OPTIONS, unfold_analysis


@public(
    Settings,
    only=("limit_floor", "options", "spectrum", "stack"),
    also=METHOD_OPTIONS,
    is_open=True,
)
def unfold(
    observation: Observation,
    method: str = "likelihood",
    true_edges: Any = None,
    est_range: Any = None,
    strength: float | str | None = None,
    *,
    est_edges: Any = None,
    redshift: float | None = None,
    ebl: str | None = None,
    attenuation: Any = None,
    confidence: float = 0.95,
    systematics: Mapping[str, float] | None = None,
    individual: bool = False,
    statistic: str | None = None,
    nuisance: Mapping[str, Any] | None = None,
    variable: bool | None = None,
    **settings: Any,
) -> Spectrum:
    """Turn an observation into flux points.

    Parameters
    ----------
    observation : Observation
    method : str
        ``likelihood``, ``likelihood-smooth``, or any method of `solve`.
    true_edges : array_like, optional
        The bins of the result, GeV. By default about 1.4 times as wide as the measured ones.
    est_range : (float, float), optional
        Use the measured bins wholly inside this range, GeV. By default the likelihood methods use
        all, and the paper's methods the significant ones.
    strength : float or str, optional
        As in `solve`. For ``likelihood``, a factor on the prior's variance. Larger is weaker.
    est_edges : array_like, optional
        Join the measured bins into these, GeV.
    redshift : float, optional
        Correct for the EBL. The result's `intrinsic` then holds the points before absorption.
    ebl : str, optional
        A model of ebltable. By default ``dominguez``, of 2011.
    attenuation : path or (array_like, array_like), optional
        Instead of a redshift: a table of exp(−tau) against energy in GeV.
    confidence : float
        That of the upper limits.
    systematics : mapping, optional
        Relative sizes of ``energy_scale``, ``background`` and ``area``, such as 0.15.
    individual : bool
        Unfold each part of a combined observation alone, and average the results.
    statistic : {"pooled", "poisson"}, optional
        Of the likelihood methods, and of all significances and limits. See `forward`.
    nuisance : mapping, optional
        Relative widths of Gaussian uncertainties that are fitted too, and so enter all errors,
        significances and limits: ``background``, ``background_per_bin``, ``energy_scale`` and
        ``area``. All runs share each, unless its widths are given by instrument, as in
        ``{"energy_scale": {"MAGIC": 0.15, "HESS": 0.1}}``.
    variable : bool, optional
        As in `forward`. The points are means over the effective time.
    prior : callable, optional
        For the matrix methods: a function of energy in GeV that is proportional to dN/dE.
    noise_ratio, sum_constraint, window, basis, start, smooth_migration : optional
        For the matrix methods, as in `solve`. These and `prior` may also come as ``options``.

    Returns
    -------
    Spectrum

    Examples
    --------
    >>> observation = mu.read("data/tables/analysis.toml")
    >>> spectrum = mu.unfold(observation, true_edges=[200, 500, 1500, 5000])
    >>> energy, sed = spectrum.energy, spectrum.e2dnde
    """
    if statistic is not None:
        one_of("statistic of an unfolding", statistic, ("pooled", "poisson"))
    options = {name: settings.pop(name) for name in METHOD_OPTIONS if name in settings}
    chosen = Settings.of(
        {
            **settings,
            "method": method,
            "true_edges": true_edges,
            "est_range": est_range,
            "strength": strength,
            "est_edges": est_edges,
            "redshift": redshift,
            "ebl": ebl,
            "attenuation": attenuation,
            "confidence": confidence,
            "systematics": systematics,
            "individual": individual,
            "statistic": statistic,
            "nuisance": nuisance,
            "variable": variable,
        }
    )
    chosen = chosen.replace(options={**chosen.options, **options})
    refuse_absorption(chosen.nuisance, "an unfolding")
    with single_threaded():
        analysis = SplineAnalysis.lasting(observation, chosen)
        if chosen.spectrum is not None:
            analysis = analysis.assuming(Shape.of(chosen.spectrum).dnde)
        spectrum = snapshot(unfold_analysis(analysis, chosen))
    announce(spectrum.warnings, known=observation.warnings)
    announce(f"{method} is not acceptable: {reason}." for reason in spectrum.reasons)
    return spectrum
