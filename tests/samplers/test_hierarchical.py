"""The hierarchical sampler on plain arrays: its likelihood, and that its sweeps are exact."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from rcgrid.numerics.layout import Layout
from rcgrid.samplers.hierarchical.chain import Chain
from rcgrid.samplers.hierarchical.likelihood import evaluate, information
from rcgrid.samplers.hierarchical.panel import Problem, pack
from rcgrid.samplers.hierarchical.state import Population, default_prior

pytestmark = pytest.mark.slow

SIGNS = np.array([0.0, -1.0, 0.0])
SHIFTED = np.array([[0, 0], [1, 0], [1, 1]])


def layout_of(lengths, sizes, chosen, outside_good=False, weights=None):
    return Layout(
        case_starts=np.concatenate([[0], np.cumsum(sizes)]),
        person_starts=np.concatenate([[0], np.cumsum(lengths)]),
        chosen=np.asarray(chosen),
        weights=np.ones(len(lengths)) if weights is None else weights,
        clusters=np.arange(len(lengths), dtype=np.uint64),
        outside_good=outside_good,
    )


def coefficients_of(tastes, fixed):
    """(n_people, n_terms) from (n_people, n_random) tastes."""
    random = np.where(SIGNS != 0, SIGNS * np.exp(tastes), tastes)
    return np.hstack([random, np.tile(fixed, (len(tastes), 1))])


def slow_log_likelihoods(x, layout, point):
    """Case by case, at (n_people, n_terms) tastes and fixed coefficients."""
    coefficients = np.hstack([coefficients_of(point[:, :3], []), point[:, 3:]])
    values = np.zeros(layout.n_people)
    for case, person in enumerate(layout.person_of_case):
        rows = slice(*layout.case_starts[case : case + 2])
        utilities = np.append(x[rows] @ coefficients[person], [0.0] * layout.outside_good)
        values[person] += utilities[layout.chosen[case]] - logsumexp(utilities)
    return values


@pytest.mark.parametrize("outside_good", [False, True])
def test_the_likelihood_and_its_derivatives_match_a_slow_sum_on_ragged_data(outside_good):
    rng = np.random.default_rng(0)
    lengths = np.append(rng.integers(1, 6, size=20), 75)
    sizes = rng.integers(1, 11, size=lengths.sum())
    layout = layout_of(lengths, sizes, rng.integers(-int(outside_good), sizes), outside_good)
    x, tastes, fixed = rng.normal(size=(sizes.sum(), 4)), rng.normal(size=(3, 32)), np.array([0.7])
    panel = pack(Problem(x[:, :3], x[:, 3:], layout, SIGNS, np.zeros((21, 0)), SHIFTED[:0]))
    scores = np.empty((5, 32))
    evaluate(panel, tastes, fixed, scores)

    point = np.column_stack([tastes.T[:21], np.full(21, 0.7)])

    def slow(change):
        return slow_log_likelihoods(x, layout, point + change)

    steps = 1e-4 * np.eye(4)
    assert scores[4, :21] == pytest.approx(slow(0), rel=1e-5, abs=1e-5)
    slopes = np.array([(slow(step) - slow(-step)) / 2e-4 for step in steps])
    assert scores[:4, :21] == pytest.approx(slopes, rel=1e-4, abs=1e-4)
    assert not scores[:, 21:].any()
    by_run = information(panel, tastes, fixed, 0, len(panel.owners))
    a, b = steps[3], steps[1]
    mixed = (slow(a + b) - slow(a - b) - slow(b - a) + slow(-a - b)) / 4e-8
    assert np.bincount(panel.owners.ravel(), by_run[7]) == pytest.approx(-mixed, abs=1e-3)


def test_one_long_panel_among_short_ones_is_not_padded():
    lengths = np.append(np.full(500, 3), 2000)
    sizes = np.full(lengths.sum(), 3)
    layout, x = layout_of(lengths, sizes, 0 * sizes), np.ones((sizes.sum(), 3))
    panel = pack(Problem(x, x[:, :0], layout, SIGNS, np.zeros((501, 0)), SHIFTED[:0]))
    assert panel.x.size < 1.1 * (2 * len(sizes)) * (3 + 1)


def draw_from_prior(prior, traits, rng):
    """A population and its people, straight from the model's statement."""
    k, n, n_people = len(SIGNS), prior.n_components, len(traits)
    widths = np.abs(rng.normal(0, prior.width_sd))
    covariance = stats.invwishart.rvs(
        prior.freedom + k - 1, prior.freedom * np.diag(widths**2), random_state=rng
    )
    factor, centre = np.linalg.cholesky(covariance), rng.normal(0, prior.location_sd)
    separation = prior.separation_scale / rng.gamma(prior.separation_shape, size=1)
    scales = np.sqrt(prior.scale_shape / rng.gamma(prior.scale_shape, size=n))
    concentration = rng.gamma(prior.concentration_shape, size=1) / prior.concentration_rate
    population = Population(
        shares=rng.dirichlet(np.repeat(concentration, n)),
        concentration=concentration,
        means=centre + (n > 1) * np.sqrt(separation) * rng.normal(size=(n, k)) @ factor.T,
        scales=scales if n > 1 else np.ones(1),
        centre=centre,
        factor=factor,
        widths=widths,
        separation=separation,
        tail=rng.normal(0, prior.tail_sd, size=1),
        shifts=rng.normal(0, prior.shift_sd[SHIFTED[:, 0]]),
        fixed=rng.normal(0, prior.fixed_sd, size=1),
    )
    components = rng.choice(n, n_people, p=population.shares)
    levels = rng.choice(len(prior.levels), n_people, p=prior.level_shares)
    means, spreads = normals(prior, population, traits, components, levels)
    return population, means + spreads * rng.normal(size=means.shape) @ factor.T, components, levels


def normals(prior, population, traits, components, levels):
    shifts = np.zeros((len(SIGNS), traits.shape[1]))
    shifts[tuple(SHIFTED.T)] = population.shifts
    spreads = population.scales[components] * np.exp(population.tail * prior.levels[levels])
    return population.means[components] + traits @ shifts.T, spreads[:, None]


def summaries(chain, traits):
    """Bounded functions of everything in a chain's state, the data included."""
    population, people, n = chain.population, chain.people, len(traits)
    components, levels = people.components[:n], people.levels[:n]
    means, spreads = normals(chain.prior, population, traits, components, levels)
    white = np.linalg.solve(population.factor, ((people.tastes.T[:n] - means) / spreads).T)
    apart = np.linalg.solve(population.factor, (population.means - population.centre).T)
    values = [
        *(part.ravel() for part in population),
        white.mean(axis=1),
        (white**2).mean(axis=1) - 1,
        [(apart**2).mean() / population.separation[0], people.scores[-1].mean() / 3],
        [population.shares[components].mean(), (levels == 1).mean(), np.log(spreads).mean()],
    ]
    bounded = np.tanh(np.concatenate(values))
    return np.concatenate([bounded, bounded**2])


def changes_over_sweeps(components, heavy_tails, n_repeats, n_sweeps):
    """(n_repeats, n_summaries) What sweeps do to states that were drawn with their own data."""
    rng = np.random.default_rng(0)
    # Priors as tight as the likelihood, so that an error in either shows.
    prior = default_prior(SIGNS, components, heavy_tails)._replace(
        location_sd=np.array([1.0, 0.5, 0.7]),
        width_sd=np.array([1.0, 0.4, 0.7]),
        shift_sd=np.array([0.5, 0.3, 0.5]),
        fixed_sd=0.7,
    )
    lengths = rng.integers(1, 6, size=14)
    x, traits = rng.normal(size=(lengths.sum(), 3, 4)), rng.normal(size=(14, 2))

    def panel_of(chosen):
        layout, rows = layout_of(lengths, np.full(len(x), 3), chosen), x.reshape(-1, 4)
        return pack(Problem(rows[:, :3], rows[:, 3:], layout, SIGNS, traits, SHIFTED))

    chain = Chain(panel_of(rng.integers(3, size=len(x))), prior, 1, rng)
    list(chain.tune(200))
    changes = []
    for _ in range(n_repeats):
        chain.population, tastes, components, levels = draw_from_prior(prior, traits, rng)
        coefficients = np.repeat(coefficients_of(tastes, chain.population.fixed), lengths, axis=0)
        utilities = np.einsum("cjk,ck->cj", x, coefficients) + rng.gumbel(size=x.shape[:2])
        chain.panel, people = panel_of(utilities.argmax(axis=1)), chain.people
        people.tastes[:] = np.pad(tastes.T, ((0, 0), (0, 2)))
        people.components[:14], people.levels[:14] = components, levels
        evaluate(chain.panel, people.tastes, chain.population.fixed, people.scores)
        before = summaries(chain, traits)
        chain.advance(n_sweeps)
        changes.append(summaries(chain, traits) - before)
    return np.array(changes)


@pytest.mark.parametrize(("components", "heavy_tails"), [(1, False), (3, True)])
def test_sweeps_leave_the_joint_distribution_of_parameters_and_data_alone(components, heavy_tails):
    # Geweke (2004). A state drawn with its data is a draw from the posterior, and must remain one.
    changes = changes_over_sweeps(components, heavy_tails, n_repeats=2000, n_sweeps=10)
    changes = changes[:, changes.std(axis=0) > 1e-9]
    z = changes.mean(axis=0) / stats.sem(changes)
    assert len(z) > 40
    assert np.abs(z).max() < stats.norm.isf(0.001 / (2 * len(z)))
