"""Labels stand apart on an axis of any range, and a long legend leaves the data free."""

from itertools import pairwise

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

import magic_unfold as mu
from magic_unfold.report.plots import style


def axes(width=6.0):
    figure = Figure(figsize=(width, 4.2), layout="constrained")
    FigureCanvasAgg(figure)
    return figure.subplots()


def shown_labels(ax):
    ax.figure.draw_without_rendering()
    low, high = ax.get_xlim()
    labels = ax.get_xticklabels(which="both")
    return [x for x in labels if x.get_text() and low <= x.get_position()[0] <= high]


@pytest.mark.parametrize("low", [0.11, 355, 21_000])
@pytest.mark.parametrize("factor", [1.2, 3, 16, 90, 1e5])
def test_the_labels_of_a_logarithmic_axis(low, factor):
    ax = style.prepared(axes(3.4), "E", "F", "x")  # as wide as a journal's column
    ax.set_xlim(low, low * factor)
    labels = shown_labels(ax)
    boxes = [each.get_window_extent() for each in labels]
    assert len(labels) >= 2
    assert min(right.x0 - left.x1 for left, right in pairwise(boxes)) > 2


@pytest.mark.parametrize(
    ("ends", "texts"),
    [
        ((355, 5620), ["500", "1000", "2000", "5000"]),
        ((9e-12, 1.1e-10), ["10^{-11}", r"3\times10^{-11}", "10^{-10}"]),
    ],
)
def test_a_label_is_its_value(ends, texts):
    ax = style.prepared(axes(), "E", "F", "x")
    ax.set_xlim(ends)
    found = [
        x.get_text().removeprefix(r"$\mathdefault{").removesuffix("}$") for x in shown_labels(ax)
    ]
    assert found == texts


def test_intrinsic_points_have_the_colour_of_their_spectrum(result):
    ax = mu.plot.sed(result.spectrum, axes())
    assert {to_rgb(each.get_color()) for each in ax.lines if len(each.get_xdata())} == {(0, 0, 0)}


def test_a_long_legend_lies_inside_the_axes_and_below_the_points(result):
    ax = axes()
    for number in range(3):
        mu.plot.sed(result, ax, label=f"a spectrum with a long name, number {number}")
    ax.figure.draw_without_rendering()
    box = ax.get_legend().get_window_extent()
    spectrum = result.spectrum
    points = np.c_[spectrum.energy, spectrum.e2dnde][~spectrum.is_limit]
    assert ax.bbox.x0 < box.x0 < box.x1 < ax.bbox.x1
    assert box.y1 < ax.transData.transform(points)[:, 1].min()


def test_the_shares_of_a_migration_do_not_depend_on_the_range(toy):
    whole, cut = (mu.compare(toy.expected(), methods=[], est_range=x) for x in (None, (400, 2000)))
    shares = [mu.plot.migration(each, axes()).collections[0].get_array() for each in (whole, cut)]
    np.testing.assert_allclose(*shares)
