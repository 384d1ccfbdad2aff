import io
import subprocess
import sys
from dataclasses import replace
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from scipy import stats

import rcgrid as rc
from rcgrid import plots
from rcgrid.plots.binning import shares
from rcgrid.simulation import Normal


def lines(ax):
    return {line.get_label(): line for line in ax.lines}


def drawn_texts(axes):
    """The texts of the rendered figure. Mathematics would be drawn letter by letter."""
    image = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        np.ravel(axes)[0].figure.savefig(image, format="svg")
    root = ElementTree.fromstring(image.getvalue())
    return "\n".join(node.text or "" for node in root.iter("{http://www.w3.org/2000/svg}text"))


def band_at(ax, x):
    corners = ax.collections[0].get_paths()[0].vertices
    nearest = corners[np.abs(corners[:, 0] - x).argmin(), 0]
    heights = corners[corners[:, 0] == nearest, 1]
    return heights.min(), heights.max()


@pytest.mark.slow
def test_matplotlib_loads_only_when_plots_are_asked_for():
    code = "import sys, rcgrid as rc; assert 'matplotlib' not in sys.modules; rc.plots.cdf"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["weights", "density", "cdf", "distributions", "weight_map", "grid", "joint_cdf"]
)
def test_labels_stay_text_and_global_settings_stay_put(comparison, names, name):
    before = matplotlib.rcParams.copy()
    texts = drawn_texts(getattr(plots, name)(comparison))
    assert f"coefficient of {names[0]}" in texts
    assert "_$x_$" in texts
    assert matplotlib.rcParams == before


def test_stems_are_the_marginal_weights(comparison):
    fit = comparison.fits["second"]
    expected = fit.distribution.weights.groupby(fit.distribution.points["time"]).sum()
    stems = np.array(plots.weights(fit, "time").collections[0].get_segments())[:, 1]
    np.testing.assert_allclose(stems, expected[expected > 1e-9].reset_index())


def test_a_normal_is_binned_with_its_mass_and_mean_kept(data, names):
    fit = rc.NormalMixedLogit().fit(rc.Model(random=["time"], fixed=[names[0]]), data)
    ax = plots.weights(fit)
    values, masses = np.array(ax.collections[0].get_segments())[:, 1].T
    assert ax.get_ylabel() == "weight, binned"
    assert masses.sum() == pytest.approx(1, abs=2e-3)
    assert values @ masses == pytest.approx(fit.distribution.mean()["time"], abs=5e-3)


@given(st.lists(st.floats(-3, 3), min_size=1, max_size=20), st.integers(2, 30))
def test_binning_keeps_each_value_as_a_mean(values, count):
    onto = np.linspace(-3, 3, count)
    moves = shares(np.array(values), onto).toarray()
    np.testing.assert_allclose(moves.sum(axis=0), 1)
    np.testing.assert_allclose(onto @ moves, values, atol=1e-12)


def test_the_cdf_and_its_band_are_those_of_the_draws(posterior, lattice):
    fit, draws = posterior
    ax, time = plots.cdf(fit, "time", prob=0.8), lattice.points["time"].to_numpy()
    at, heights = lines(ax)[fit.estimator].get_data()
    np.testing.assert_allclose(heights, draws.mean(axis=0) @ (time[:, None] <= at))
    assert set(time) <= set(at)
    below = draws @ (time <= 0.6)
    np.testing.assert_allclose(band_at(ax, 0.6), np.quantile(below, [0.1, 0.9]))


def test_no_band_is_drawn_without_draws_or_when_declined(comparison, posterior):
    assert not plots.cdf(comparison.fits["second"]).collections
    assert not plots.cdf(posterior[0], prob=None).collections


def test_the_density_is_the_weights_under_a_normal_kernel_and_so_is_the_truth(comparison):
    fit, truth = comparison.fits["second"], Normal({"time": 0.5}, sd={"time": 0.8})
    drawn = lines(plots.density(fit, "time", bandwidth=0.6, truth=truth))
    at, heights = drawn["ElasticNet"].get_data()
    kernel = stats.norm.pdf(at[:, None], fit.distribution.points["time"], 0.6)
    np.testing.assert_allclose(heights, kernel @ fit.distribution.weights, atol=2e-4)
    np.testing.assert_allclose(drawn["truth"].get_ydata(), stats.norm.pdf(at, 0.5, 1), atol=2e-4)


def test_the_axis_reaches_a_truth_that_the_fit_misses(comparison):
    ax = plots.cdf(comparison.fits["second"], "time", truth=Normal({"time": 9}, sd={"time": 1}))
    at, heights = lines(ax)["truth"].get_data()
    np.testing.assert_allclose(heights, stats.norm.cdf(at, 9), atol=1e-9)
    assert heights[-1] > 0.99


def test_the_axis_of_a_single_point_holds_its_interval(comparison):
    fit = comparison.fits["logit"]
    lower, upper = rc.interval(fit.distribution.mean(draws=True)).sel(coefficient="time").values
    left, right = plots.cdf(fit, "time").get_xlim()
    assert 2 * lower - upper < left < lower < upper < right < 2 * upper - lower


def test_an_estimator_has_one_colour_and_its_fits_differ_in_dashes(comparison):
    first, second, logit = (lines(plots.cdf(comparison))[name] for name in comparison.fits)
    assert first.get_color() == second.get_color() == plots.colour("ElasticNet")
    assert first.get_linestyle() != second.get_linestyle()
    alone = lines(plots.density(comparison.fits["logit"]))["MultinomialLogit"]
    assert alone.get_color() == logit.get_color() != first.get_color()


def test_every_estimator_has_a_colour_of_its_own():
    estimators = [name for name in rc.__all__ if hasattr(getattr(rc, name), "estimate")]
    estimators = [name for name in estimators if not name.endswith("Estimator")]
    assert len({plots.colour(name) for name in estimators}) == len(estimators) >= 8


def test_a_second_call_on_the_same_axes_adds_to_the_legend_in_other_dashes(comparison):
    ax = pyplot.subplots()[1]
    for name in ("_$x_$", "second"):
        assert plots.cdf({name: comparison.fits[name]}, ax=ax) is ax
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_$x_$", "second"]
    assert lines(ax)["_$x_$"].get_linestyle() != lines(ax)["second"].get_linestyle()
    assert len(pyplot.get_fignums()) == 1


def test_a_lattice_has_a_cell_for_each_point_with_x_across(comparison, names):
    fit = comparison.fits["second"]
    weights = fit.distribution.weights.to_numpy().reshape(6, 7)
    np.testing.assert_allclose(plots.weight_map(fit).collections[0].get_array(), weights.T)
    swapped = plots.weight_map(fit, "time", names[0])
    np.testing.assert_allclose(swapped.collections[0].get_array(), weights)


def test_a_fit_taken_as_the_truth_has_the_same_map(comparison):
    fit = comparison.fits["second"]
    true, fitted = (ax.collections[0] for ax in plots.weight_map(fit, truth=fit.distribution))
    np.testing.assert_allclose(true.get_array(), fitted.get_array(), atol=1e-12)


def test_the_true_joint_cdf_has_its_contour_where_the_cdf_has_that_level(comparison, names):
    truth = Normal({names[0]: -1.5, "time": 0.5}, sd={names[0]: 0.4, "time": 1.0})
    axes = plots.joint_cdf(comparison.fits["second"], truth=truth)
    assert [ax.get_title() for ax in axes] == ["truth", "ElasticNet"]
    x, y = axes[1].collections[1].get_paths()[4].vertices.T
    level = stats.norm.cdf(x, -1.5, 0.4) * stats.norm.cdf(y, 0.5)
    np.testing.assert_allclose(level, 0.5, atol=2e-3)


def test_the_grid_fills_the_active_points_and_rings_the_true_ones(comparison):
    fit = comparison.fits["second"]
    points, truly = fit.distribution.points, np.arange(42) < 5
    every, active, ringed = plots.grid(fit, threshold=0.02, true_weights=truly).collections
    np.testing.assert_array_equal(every.get_offsets(), points)
    np.testing.assert_array_equal(active.get_offsets(), points[fit.distribution.weights > 0.02])
    np.testing.assert_array_equal(ringed.get_offsets(), points[:5])


def test_correlations_are_those_of_the_logit_probabilities(comparison, data, names):
    fit = comparison.fits["second"]
    utility = data.to_frame()[list(names)].to_numpy() @ fit.distribution.points.to_numpy().T
    odds = np.exp(utility).reshape(-1, 3, 42)
    kernel = (odds / odds.sum(axis=1, keepdims=True)).reshape(-1, 42)
    image = plots.correlations(fit, data).images[0].get_array()
    np.testing.assert_allclose(image, np.corrcoef(kernel.T), atol=1e-9)


def test_scores_are_differences_from_the_best_with_two_errors(comparison):
    ax, totals = plots.score_differences(comparison), comparison.pointwise.sum("person").to_series()
    order = totals.sort_values(ascending=False).index.tolist()
    assert [label.get_text() for label in ax.get_yticklabels()] == order
    for name in order:
        assert lines(ax)[name].get_xdata()[0] == pytest.approx(totals[name] - totals.max())
    (left, _), (right, _) = ax.collections[-2].get_segments()[0]
    assert right - left == pytest.approx(4 * comparison.table["dse"][order[-1]])
    assert "_$x_$" in drawn_texts(ax)


def test_the_penalty_axis_shows_zero_and_the_score_that_chose(comparison):
    fit = comparison.fits["second"]
    ax = plots.cross_validation(fit)
    curve, chosen = ax.lines
    assert ax.get_xlim()[0] == curve.get_xdata()[0] == 0
    assert np.isfinite(ax.transData.transform(curve.get_xydata())).all()
    best = float(fit.tuning.curve["log_likelihood"].max())
    assert tuple(chosen.get_xydata()[0]) == pytest.approx((fit.tuning.penalty, best))
    assert len(plots.cross_validation(comparison).get_legend().get_texts()) == 2


def test_a_curve_that_lies_within_one_error_shows_that_limit_and_is_magnified(comparison):
    fit = comparison.fits["second"]
    curve = fit.tuning.curve.assign(mse_se=lambda c: 0 * c.mse + 10 * np.ptp(c.mse.values))
    tuning = replace(fit.tuning, curve=curve, penalty=float(curve.penalty.max()))
    ax = plots.cross_validation(replace(fit, tuning=tuning), "mse")
    assert ax.get_ylim()[1] > float(curve.mse.min() + curve.mse_se[0])
    (inset,) = ax.child_axes
    assert np.ptp(inset.get_ylim()) < 1.2 * np.ptp(curve.mse.values)
    assert "every penalty is within" in ax.get_title()


def test_a_payment_that_is_the_same_for_everyone_is_a_dot_with_its_interval(comparison, names):
    fit = comparison.fits["logit"]
    ax, row = (
        plots.wtp(fit, "time", names[0], change=1),
        fit.wtp_table(names[0], prob=0.9).loc["time"],
    )
    (bar,) = ax.collections
    np.testing.assert_allclose(bar.get_segments()[0][:, 0], [row.lower, row.upper])
    assert not plots.cdf(fit, "time").collections


@pytest.mark.parametrize("name", ["part_worths", "importance"])
def test_each_part_worth_and_importance_stands_in_the_row_that_names_it(comparison, data, name):
    fit = comparison.fits["logit"]
    ax, table = (
        getattr(plots, name)(fit, data),
        getattr(fit, name)(data, prob=0.9).dropna(subset="lower"),
    )
    labels = dict(zip(ax.get_yticks(), (x.get_text() for x in ax.get_yticklabels()), strict=True))
    bars = np.array(ax.collections[0].get_segments())
    np.testing.assert_allclose(bars[..., 0], table[["lower", "upper"]])
    assert [labels[y] for y in bars[:, 0, 1]] == list(table.index.get_level_values(-1))
    assert not ax.spines["left"].get_visible()


def test_willingness_to_pay_is_the_cdf_of_the_ratio(posterior, lattice, names):
    fit, draws = posterior
    ax = plots.wtp(fit, "time", names[0], change=-60)
    at, heights = lines(ax)[fit.estimator].get_data()
    ratios = (60 * lattice.points["time"] / lattice.points[names[0]]).to_numpy()
    expected = draws.mean(axis=0) @ (ratios[:, None] <= at + 1e-9)
    np.testing.assert_allclose(heights, expected)
    assert f"60 less time, in units of {names[0]}" in drawn_texts(ax)


@pytest.mark.filterwarnings("ignore:These estimates do not fit as well")
def test_an_infinite_willingness_to_pay_leaves_the_axis_finite(model, data, names):
    grid = rc.Grid.from_points({names[0]: [-1.0, -2.0, 0.0], "time": [-1.0, -1.0, -1.0]})
    weights = xr.DataArray(np.random.default_rng(0).dirichlet([9] * 3, (2, 600)))
    fit = rc.fit_from_draws(model, data, grid, weights.rename(dim_0="chain", dim_1="draw"))
    ax = plots.wtp(fit, "time", names[0])
    assert ax.get_xlim()[0] < 0.5 < 1 < ax.get_xlim()[1] < 2
    assert np.ptp(lines(ax)[fit.estimator].get_ydata()) == pytest.approx(2 / 3, abs=0.02)


def test_each_elasticity_stands_in_the_row_that_names_it(comparison, data):
    fit = comparison.fits["logit"]
    ax = plots.elasticities(fit, data, "time")
    rows = [label.get_text() for label in ax.get_yticklabels()]
    drawn = dict(zip(rows, lines(ax)["MultinomialLogit"].get_xdata(), strict=True))
    # The logit's cross elasticity is minus the coefficient, times the changed row's x and share.
    table = data.to_frame().assign(share=fit.predict(data).to_numpy()).query("alt == '$a$'")
    expected = -fit.distribution.mean()["time"] * (table["time"] * table["share"]).mean()
    assert drawn["$a$ → _b"] == pytest.approx(expected)
    (lower, _), (upper, _) = ax.collections[0].get_segments()[1]
    assert lower < expected < upper
    assert "$a$ → _b" in drawn_texts(ax)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: plots.cdf(c, "tme"), "Did you mean 'time'"),
        (lambda c: plots.cdf(list(c.fits.values())), "fits by name"),
        (lambda c: plots.cdf({}), "an empty dict"),
        (lambda c: plots.cdf({"a": rc.FKRB()}), "'a' is not a fit"),
        (lambda c: plots.cdf(c, prob=90), "between 0 and 1"),
        (lambda c: plots.cdf(c, truth=[1.0]), "cdf method"),
        (lambda c: plots.density(c, bandwidth=0), "positive number"),
        (lambda c: plots.weight_map(c, "time", "time"), "both 'time'"),
        (lambda c: plots.grid(c, true_weights=[1, 0]), "each of the 42 points"),
        (lambda c: plots.score_differences(c.fits), "rc.compare"),
        (lambda c: plots.cross_validation(c.fits["logit"]), "No fit here"),
        (lambda c: plots.cross_validation(c, "msr"), "Did you mean 'mse'"),
        (lambda c: plots.correlations(c, None), "takes one fit"),
    ],
)
def test_a_mistake_is_named_before_any_figure_opens(comparison, call, message):
    with pytest.raises(rc.SpecificationError, match=message):
        call(comparison)
    assert not pyplot.get_fignums()


def test_the_wrong_number_of_axes_or_coefficients_is_named(comparison):
    with pytest.raises(rc.SpecificationError, match="3 panels, but ax holds 2"):
        plots.grid(comparison, ax=pyplot.subplots(2)[1])
    single = rc.Distribution(["time"], np.zeros((1, 1)), np.ones(1))
    with pytest.raises(rc.SpecificationError, match="needs two random coefficients"):
        plots.weight_map(replace(comparison.fits["second"], distribution=single))
