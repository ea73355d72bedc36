"""Combining observations for the user, and stacking them with the levels that a fit finds."""

from collections.abc import Iterable, Mapping
from typing import Any

from magic_unfold.core.errors import announce
from magic_unfold.core.parallel.threads import single_threaded
from magic_unfold.likelihood.analysis import Analysis
from magic_unfold.observation.combine import collection_of, require_observation
from magic_unfold.observation.observation import Observation
from magic_unfold.observation.reading import as_stack_of
from magic_unfold.observation.targets import as_targets
from magic_unfold.settings.analysis import Settings
from magic_unfold.settings.signatures import public
from magic_unfold.sky.checks import checked, unchecked

_OF_LEVELS = ("variable", "nuisance")  # the settings that decide whether runs get levels


@public()
def combine(
    observations: Iterable[Observation],
    *,
    stack: bool = False,
    weights: Iterable[float] | None = None,
) -> Observation:
    """Combine observations of one spectrum.

    Counts and exposures are added over each one's usable bins. Thresholds and binnings may
    differ.

    Parameters
    ----------
    observations : iterable of Observation
    stack : bool
        Keep only the sums. If the runs show that the source varies, each exposure is weighed by
        its run's flux over the mean, so that the stack gives the mean spectrum. By default the
        parts are kept, likelihoods are joint, and each analysis finds those levels itself.
    weights : list of float, optional
        For several targets: each observation's flux is its weight times the common spectrum, which
        is what an analysis then measures. The exposures are multiplied by them. Each target's sky
        and steadiness are tested alone, and the targets' fluxes are tested against the weights.

    Returns
    -------
    Observation

    Examples
    --------
    >>> cards = ["data/crab/analysis.toml", "data/tables/analysis.toml"]
    >>> both = mu.combine([mu.read(card, workers=1) for card in cards])
    """
    if weights is not None:
        observations = as_targets([require_observation(each) for each in observations], weights)
    collection = collection_of(observations)
    if (cleared := unchecked(collection)) is not collection:
        # What the sky's checks said of each input alone gives way to what all events show together.
        with single_threaded():
            known, collection = collection.warnings, checked(cleared)
        announce(collection.warnings, known)
    if not stack:
        return collection
    total = stack_runs(collection, {})
    announce(total.warnings, known=collection.warnings)
    return total


def stack_runs(observation: Observation, settings: Mapping[str, Any]) -> Observation:
    """Return the stack of an analysis, of whose `settings` only those about the levels count."""
    heeded = Settings.of({key: settings.get(key) for key in _OF_LEVELS})
    with single_threaded():
        return as_stack_of(Analysis.stack_of(observation, heeded), observation)
