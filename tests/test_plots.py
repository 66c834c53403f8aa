import io

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure

from made_results import CORNER, TWO_BODIES, ball, drill, make_ensemble, make_result
from simpeg_magmodulus._writing.pictures.curves import plot_convergence, plot_misfit
from simpeg_magmodulus._writing.pictures.maps import plot_data
from simpeg_magmodulus._writing.pictures.slices import plot_plan, plot_section
from simpeg_magmodulus._writing.pictures.summary import plot_summary


@pytest.fixture(scope="module")
def result():
    return drill(make_result(padding=3, ground=lambda x, y: -0.1 * x), 440, 330)


def new_axes():
    return Figure().add_subplot()


def lines(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def outlines(ax):
    return [part for part in ax.collections if isinstance(part, ContourSet)]


def mapped(ax, points):
    """Return the map's value at points measured from CORNER, NaN where it is blank."""
    pixels = ax.images[0].get_array().filled(np.nan)
    west, east, south, north = ax.images[0].get_extent()
    x, y = (np.array(points) + CORNER[:2]).T
    rows = (y - south) / (north - south) * pixels.shape[0]
    columns = (x - west) / (east - west) * pixels.shape[1]
    return pixels[rows.astype(int), columns.astype(int)]


def lattice(step_east, step_north):
    east, north = np.meshgrid(np.arange(0, 601, step_east), np.arange(0, 501, step_north))
    return np.column_stack([east.ravel(), north.ravel()])


@pytest.mark.parametrize(
    "stations",
    [
        lattice(2, 50),
        lattice(25, 25),
        lattice(1, 1),
        np.random.default_rng(0).random((900, 2)) * 600,
    ],
    ids=["lines", "grid", "dense", "scattered"],
)
def test_maps_fill_between_stations_and_leave_unsurveyed_ground_blank(stations):
    stations = stations[(stations < (300, 250)).any(axis=1)]
    result = make_result(stations=stations)
    result.observed = stations @ (1.0, -2.0)
    ax = plot_data(result, ax=new_axes())
    surveyed = np.array([(110, 125), (480, 75), (140, 425)])
    np.testing.assert_allclose(mapped(ax, surveyed), surveyed @ (1, -2), atol=5)
    assert np.isnan(mapped(ax, [(500, 430)]))


@pytest.mark.parametrize("stations", [[(5, 5)], lattice(10, 1000), lattice(1000, 10)])
def test_one_station_or_one_line_is_mapped(stations):
    result = make_result(stations=np.array(stations))
    ax = plot_data(result, ax=new_axes())
    assert mapped(ax, stations) == pytest.approx(result.observed)


def test_fit_shares_the_data_scale_and_residuals_diverge_from_zero():
    result = make_result(components=("bx", "by", "bz"))
    result.predicted = result.observed - np.tile([1, 2, 30], 400)
    observed, predicted, residual = (
        plot_data(result, which, component="bz", ax=new_axes()).images[0]
        for which in ("observed", "predicted", "residual")
    )
    assert predicted.get_clim() == observed.get_clim()
    assert residual.get_clim() == pytest.approx((-30, 30))
    assert residual.get_array().mean() == pytest.approx(30)
    assert residual.colorbar.ax.get_ylabel() == "nT"


@pytest.mark.parametrize("plot", [plot_data, plot_plan, plot_section])
def test_axes_are_true_to_scale_with_whole_utm_ticks(plot, result):
    ax = new_axes()
    assert plot(result, ax=ax) is ax
    ax.figure.draw_without_rendering()
    assert ax.get_aspect() == 1
    assert ax.get_xlabel() == "Easting (m)"
    assert [float(label.get_text()) for label in ax.get_xticklabels()] == list(ax.get_xticks())


@pytest.mark.parametrize(("axis", "name"), [(0, "easting"), (1, "northing"), (2, "elevation")])
def test_slices_outline_the_recovered_and_true_bodies(axis, name):
    recovered, true = ball((300, 240, -180), 100), ball((330, 260, -160), 120)
    result = make_result([recovered], padding=3)
    position = (337.5, 262.5, -162.5)[axis]
    ax = (plot_plan if axis == 2 else plot_section)(
        result,
        **{name: CORNER[axis] + position + 5},
        true_model=true(result.mesh.cell_centers - CORNER),
        ax=new_axes(),
    )
    for outline, shape, error in zip(outlines(ax), (recovered, true), (2, 13), strict=True):
        points = np.insert(outline.get_paths()[0].vertices, axis, CORNER[axis] + position, axis=1)
        assert np.abs(shape(points - CORNER)).max() < error
    assert [outline.get_linestyle()[0][1] is None for outline in outlines(ax)] == [True, False]


def test_default_slices_cut_the_largest_body_and_leave_out_padding(result):
    for plot in (plot_plan, plot_section):
        ax = plot(result, ax=new_axes())
        assert ax.texts[0].get_text() == "1"
        assert np.array(ax.get_xlim()) - CORNER[0] == pytest.approx((0, 600))


def test_section_shows_the_ground_and_the_drill_hole(result):
    drawn = lines(plot_section(result, northing=CORNER[1] + 330, ax=new_axes()))
    ground, inside, outside = (
        drawn[name] - CORNER[[0, 2]] for name in ("Ground", "Drilled: inside", "Drilled: outside")
    )
    np.testing.assert_allclose(ground[:, 1], -0.1 * ground[:, 0], atol=14)
    assert (len(inside), len(outside)) == (result.inside.sum(), result.outside.sum())
    assert (TWO_BODIES[1](np.insert(inside, 1, 337.5, axis=1)) > 0).all()


def test_ensemble_slices_show_frequency(result):
    ax = plot_plan(make_ensemble(result), ax=new_axes())
    assert np.unique(ax.collections[0].get_array().compressed()) == pytest.approx(np.arange(4) / 3)


def test_convergence_separates_stages_and_methods(result):
    drawn = lines(plot_convergence(result, ax=new_axes()))
    for label, epochs in (
        ("Modulus, stochastic steps", slice(0, 8)),
        ("Total-field anomaly, stochastic steps", slice(8, 24)),
        ("Total-field anomaly, Newton steps", slice(24, 30)),
    ):
        points = drawn[label][np.isfinite(drawn[label][:, 1])]
        np.testing.assert_array_equal(points, result.history[["epoch", "misfit"]][epochs])


def test_misfit_marks_ruled_out_and_failed_members(result):
    drawn = lines(plot_misfit(make_ensemble(result), ax=new_axes()))
    assert drawn["Accepted"][:, 0].tolist() == [0.025, 0.05, 0.1]
    assert drawn["Ruled out"].tolist() == [[0.0125, 9]]
    assert drawn["Failed"][:, 0].tolist() == [0.2]


@pytest.mark.parametrize(
    ("plot", "arguments", "message"),
    [
        (plot_data, {"which": "fit"}, "observed, predicted, residual"),
        (plot_data, {"component": "bz"}, "the data hold tmi"),
        (plot_plan, {"elevation": -100}, "run from -39.75 to 310.25 m"),
        (plot_plan, {"true_model": np.ones(3)}, "one value for each"),
        (plot_section, {"easting": 1, "northing": 1}, "not both"),
        (plot_misfit, {}, "takes an Ensemble"),
    ],
)
def test_bad_arguments_are_explained_before_a_figure_opens(plot, arguments, message, result):
    before = pyplot.get_fignums()
    with pytest.raises((ValueError, TypeError), match=message):
        plot(result, **arguments)
    assert pyplot.get_fignums() == before


def test_without_axes_each_plot_opens_its_own_figure(result):
    pyplot.switch_backend("agg")
    first, second = plot_plan(result), plot_convergence(result)
    assert first.figure is not second.figure
    assert pyplot.gcf() is second.figure
    pyplot.close("all")


@pytest.mark.parametrize(("known", "title"), [(True, "True bodies"), (False, "Plan at")])
def test_plot_summary_sets_the_truth_beside_the_recovery(known, title, result):
    figure = plot_summary(result, true_model=result.level_set + 10 if known else None)
    figure.savefig(io.BytesIO(), dpi=30)
    titles = [ax.get_title() for ax in figure.axes]
    assert titles[3].startswith(title)
    assert titles[4] == "Recovered bodies"
