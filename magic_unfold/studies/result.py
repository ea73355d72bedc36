"""Everything that one analysis found."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from magic_unfold.core.arrays import Array
from magic_unfold.core.errors import AnalysisError
from magic_unfold.core.results.display import Displayed
from magic_unfold.fitting.fit import ForwardFit
from magic_unfold.observation.observation import Observation
from magic_unfold.studies.instruments import Agreement
from magic_unfold.studies.integral_flux import IntegralFlux
from magic_unfold.studies.quoted_fit import DETECTION, quoted_fit
from magic_unfold.unfolding.spectrum import Spectrum


@dataclass(frozen=True, eq=False, repr=False)
class Result(Displayed):
    """All methods and the forward fit for one observation.

    Attributes
    ----------
    observation : Observation
        With only the bins inside the user's range usable.
    method : str
        The method of `spectrum`.
    methods : mapping of Spectrum
        Those that gave a result.
    forward, points_fit : ForwardFit or None
        The ``model`` of the settings, by default a log-parabola, fitted to the counts; and the
        paper's fit of it to the points of `spectrum`. The summary may quote another: see `fit`.
    failures : mapping of str
        Why a method or a fit gave no result.
    spread : ndarray or None
        The unfolding uncertainty in each bin of `spectrum`: half the range of the regularised
        methods' fluxes, TeV⁻¹ cm⁻² s⁻¹. NaN in bins that only one reaches.
    significance : float or None
        In sigma, by which the source is `detected`: the larger of Li and Ma's and the
        likelihood's for a typical spectrum.
    integral_flux : IntegralFlux or None
        The flux that arrives. It is not corrected for absorption.
    models : mapping of ForwardFit
        The power law, the log-parabola and the cut-off, if the source is detected.
    recommended : str or None
        The simplest of those that the data allow.
    agreement : object or None
        For a detected source seen by several instruments: whether they ``agree``, the
        ``probability`` of their differences, and the own points of each of the ``instruments``.
    checks : mapping of float
        The probability of the events if an assumption holds: ``steady``, ``off_regions``,
        ``position``, ``point_like`` and a pulsar's ``phases``. One that the input cannot support
        is left out.
    failed_checks : mapping of str
        What the last three have found, where it is significant and matters for the flux.
    notes : tuple of str
        What was chosen or done, from the reading on, and remarks on the methods and fits beside
        the main ones. Unlike a warning, a note casts no doubt on the quoted numbers.
    objections : tuple of str
        What speaks against calling `spectrum` `representative`.
    warnings : tuple of str
    settings, provenance : mapping
        The arguments; and the input files with their checksums, any card, and the versions.
    """

    observation: Observation
    method: str
    methods: Mapping[str, Spectrum]
    forward: ForwardFit | None
    points_fit: ForwardFit | None
    failures: Mapping[str, str]
    spread: Array | None
    objections: tuple[str, ...]
    warnings: tuple[str, ...]
    settings: Mapping[str, Any] = field(default_factory=dict)
    provenance: Mapping[str, Any] = field(default_factory=dict)
    significance: float | None = None
    integral_flux: IntegralFlux | None = None
    models: Mapping[str, ForwardFit] = field(default_factory=dict)
    recommended: str | None = None
    notes: tuple[str, ...] = ()
    agreement: Agreement | None = None
    checks: Mapping[str, float] = field(default_factory=dict)
    failed_checks: Mapping[str, str] = field(default_factory=dict)
    _uncut: Observation | None = None  # as it was given, if the settings dropped bins or runs

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.forward:  # its summary must not pass for that of the quoted fit
            is_quoted = self.fit is None or self.fit.model == self.forward.model
            instead = "" if is_quoted else self.recommended
            object.__setattr__(self.forward, "_quoted_instead", instead)

    @property
    def detected(self) -> bool:
        """Whether the source reaches five sigma."""
        judged = self.observation.significance if self.significance is None else self.significance
        return judged >= DETECTION

    @property
    def spectrum(self) -> Spectrum:
        """The flux points of the chosen method."""
        if self.method not in self.methods:
            raise AnalysisError(f"{self.method} failed: {self.failures[self.method]}")
        return self.methods[self.method]

    @property
    def fit(self) -> ForwardFit | None:
        """The fit that the summary quotes and the SED shows, or None for a source too faint.

        It is of the model that you named, or else of the `recommended` one.
        """
        return quoted_fit(self).fit

    @property
    def representative(self) -> bool:
        """Whether `spectrum` is acceptable, and no check, method or fit objects."""
        return not self.objections

    @property
    def verdict(self) -> str:
        """The verdict in a sentence."""
        if not self.detected and self.significance is not None:
            if self.failed_checks:
                found = "; ".join(self.failed_checks.values())
                return f"The source is not detected, but do not quote the upper limits: {found}."
            return "The source is not detected. Quote the upper limits."
        if not self.representative:
            # A result of format 1 has no significance, and keeps the words it was saved with.
            check = "the paper's cross-check" if self.significance is None else "the cross-checks"
            return f"Not confirmed by {check}: {'; '.join(self.objections)}."
        if self.failures or not all(each.acceptable for each in self.methods.values()):
            return (
                "The spectrum describes the counts, and agrees with the fit and with every method "
                "that suits these data."
            )
        return "The methods are acceptable, and agree with each other and with the forward fit."
