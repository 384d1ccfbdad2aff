import numpy as np
import pandas as pd
import pytest

import rcgrid as rc
from comparisons import fixed_bias
from comparisons.replicate import mode_canada, monte_carlo, page, published
from rcgrid import simulation as sim

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*edge:rcgrid.RcgridWarning")]


@pytest.fixture(scope="module")
def small_cell():
    name = monte_carlo.cell_name("discrete", 1000, 25)
    cell = {name: monte_carlo.experiments()[name]}
    return sim.run_study(cell, monte_carlo.estimators, replications=40, workers=1)


@pytest.fixture(scope="module")
def application():
    data = rc.datasets.mode_canada()
    return mode_canada.fit_all(data), data


def test_a_small_cell_agrees_with_the_paper(small_cell):
    rows = monte_carlo.beside_the_paper(small_cell).query("column in ['rmise', 'positive']")
    assert len(rows) == 10
    assert not rows["misses"].any(), rows


def test_a_result_outside_the_margin_is_marked_as_a_miss(small_cell):
    worse = small_cell.assign(estimate=2 * small_cell["estimate"])
    assert monte_carlo.beside_the_paper(worse)["misses"].sum() == 10


def test_there_are_fourteen_cells():
    assert len(monte_carlo.experiments()) == 14


def test_the_mode_canada_elasticities_are_the_papers(application):
    paper = published("mode_canada_elasticities").query("estimator != 'normal'")
    paper = paper.set_index(["estimator", "changed", "responding"])
    ours = mode_canada.elasticities(*application).loc[paper.index]
    np.testing.assert_allclose(ours, paper, atol=1e-3)


def test_the_mode_canada_weights_are_the_papers(application):
    for row in published("mode_canada_weights").itertuples():
        distribution = application[0][row.estimator].distribution
        assert (distribution.weights > 1e-3).sum() == row.positive
        assert distribution.mean()["time"] == pytest.approx(row.mean, abs=1e-5)


def test_the_docs_show_the_mode_canada_weights_that_the_code_gives(application):
    assert page.markdown(mode_canada.tables(*application)["weights"]) in page.PAGE.read_text(
        "utf-8"
    )


def test_publishing_replaces_one_table_and_keeps_the_text(tmp_path):
    path = tmp_path / "page.md"
    path.write_text("before\n<!-- t -->\nold\n<!-- end of t -->\nafter\n")
    page.publish({"t": pd.DataFrame({"a": [1]})}, True, path)
    table = "| a |\n| --- |\n| 1 |"
    assert path.read_text() == f"before\n<!-- t -->\n\n{table}\n\n<!-- end of t -->\nafter\n"


def test_updating_removes_the_error_that_a_plain_logit_leaves_in_a_fixed_coefficient():
    experiment = fixed_bias.experiment("two_normals", cases_per_person=8)
    data, start = (
        experiment.simulate(),
        {"grid": experiment.grid, "first_step": rc.MultinomialLogit()},
    )
    frozen, updated = (
        experiment.score(rc.GridLikelihood(**start, fixed=how).fit(experiment.model, data))
        for how in ("two_step", "update")
    )
    assert abs(updated["fixed_error[x2]"]) < 0.1 < abs(frozen["fixed_error[x2]"])
