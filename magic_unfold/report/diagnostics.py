"""The report's diagnostic figures: which there are, what they mean, and drawing them quickly."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from matplotlib.figure import Figure

from magic_unfold.observation.observation import Observation
from magic_unfold.report import plots
from magic_unfold.report.figures import file_of
from magic_unfold.report.page import Picture
from magic_unfold.report.plots.directions import has_theta2
from magic_unfold.report.plots.style import SIZE
from magic_unfold.report.plots.ticks import label_quickly
from magic_unfold.studies.quoted_fit import quoted_fit
from magic_unfold.studies.result import Result

_DPI = 100
_MARGINS = {"left": 0.15, "right": 0.94, "bottom": 0.13, "top": 0.96}
_PANEL_MARGINS = {"left": 0.08, "right": 0.98, "bottom": 0.1, "top": 0.97}

_Wanted = tuple[Callable[..., Any], str]


def _png(draw: Callable[..., Any], panels: int = 1) -> bytes:
    """Draw within fixed margins, since finding the best ones takes longer than the drawing."""
    figure = Figure(figsize=SIZE if panels == 1 else (11, 5.5), dpi=_DPI)
    if panels == 1:
        draw(ax=figure.subplots(gridspec_kw=_MARGINS))
    else:
        grid = figure.add_gridspec(2, 3, wspace=0.35, hspace=0.28, **_PANEL_MARGINS)
        draw(ax=[figure.add_subplot(grid[number]) for number in range(panels)])
    for ax in figure.axes:
        label_quickly(ax.xaxis)
        label_quickly(ax.yaxis)
    return file_of(figure, "png")


def _of_events(observation: Observation) -> Iterator[_Wanted]:
    pulse, sky = observation.phase_counts, observation.sky
    looks = "A source is a peak at zero; further out the two should meet."
    if sky is not None and sky.is_extended:
        looks = "The source should end inside the cut, and further out the two should meet."
    if pulse is not None and len(pulse.off):
        looks += " OFF is from other phases, so a steady source makes a peak in both."
    if has_theta2(observation):
        yield (
            partial(plots.theta2, observation),
            "ON and OFF events against theta², the squared angle from the source, after all other "
            f"cuts. {looks}",
        )
        if sky is not None:
            yield (
                partial(plots.excess_map, observation),
                "The excess on the sky, smoothed. A source should lie in the middle of the ON "
                "region, and nothing but noise around it and in the OFF regions.",
            )
    if pulse is not None:
        yield (
            partial(plots.phases, observation),
            "The events of the ON region against the pulsar's phase, drawn twice. What lies above "
            "the background in the range of phase is the pulsed excess.",
        )


def _of_spectrum(result: Result) -> Iterator[_Wanted]:
    main, fit = result.spectrum, quoted_fit(result).best_available
    yield (
        partial(plots.counts, main),
        "The measured excess, and what the unfolded spectrum predicts for it. They should match.",
    )
    yield (
        partial(plots.residuals, main),
        "Their difference, in errors. It should scatter about zero by about one, with no trend.",
    )
    for name in fit.profiles if fit else ():
        yield (
            partial(plots.profile, fit, parameter=name),
            f"How much worse the fit gets as {name} is moved from its best value. The dotted "
            "lines are one, two and three sigma.",
        )
    if len(result.methods) > 1:
        yield (
            partial(plots.methods, result),
            "The points of every method, set slightly apart. Their spread shows how much the "
            "result depends on the way of unfolding.",
        )
    yield (
        partial(plots.correlation, main),
        "How the errors of the points are correlated. Where they are, a fit to the points needs "
        "their covariance.",
    )
    yield (
        partial(plots.resolution, main),
        "How each point (a row) responds if the true flux changes in one bin (a column). A perfect "
        "measurement would have only the diagonal. Weak bins lean on their neighbours.",
    )


def _of_response(result: Result) -> Iterator[_Wanted]:
    yield (
        partial(plots.area, result.observation),
        "The telescope's collection area, after all cuts. Without an effective time, it is the "
        "exposure: the area times the time.",
    )
    yield (
        partial(plots.migration, result),
        "The migration matrix: which energies are estimated for gamma rays of each true energy. "
        "Unfolding undoes this smearing.",
    )


def diagnostics(result: Result) -> Iterator[Picture]:
    """Yield the figures. With no source there are only those of the data and of the telescope."""
    observation = result.observation
    wanted = list(_of_events(observation))
    if result.detected:
        wanted += _of_spectrum(result)
    else:
        caption = "The excess in each measured bin. With no source it scatters about zero."
        wanted.append((partial(plots.counts, observation), caption))
    for draw, caption in (*wanted, *_of_response(result)):
        yield Picture(_png(draw), caption)
    if result.detected:
        yield from _of_matrix_method(result)


def _of_matrix_method(result: Result) -> Iterator[Picture]:
    """Yield the inner workings of the first method that inverts the migration matrix."""
    spectrum = next((each for each in result.methods.values() if each.solution), None)
    if spectrum is None or spectrum.solution is None:
        return
    name = spectrum.method
    yield Picture(
        _png(partial(plots.eigenvalues, spectrum)),
        f"For {name}: how well each independent pattern in the spectrum survives the smearing. "
        "Those with small eigenvalues are lost in the noise, and are damped.",
    )
    yield Picture(
        _png(partial(plots.unfolded, spectrum)),
        f"For {name}: the unfolded events, before and after adding those whose estimated energy "
        "fell outside the bins in use.",
    )
    if spectrum.solution.scan:
        yield Picture(
            _png(partial(plots.scan, spectrum), panels=5),
            f"For {name}: how the strength was chosen. To the right there is less smoothing, so "
            "the counts are matched better, but noise and roughness grow. The full circle is the "
            "choice. Noise (Tr T / Tr K) and resolved (Tr R) are as in the table of methods.",
            "wide",
        )
