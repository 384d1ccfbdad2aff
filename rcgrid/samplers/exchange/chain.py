"""One chain of the mass-exchange sampler, on plain arrays, and its tuning."""

from dataclasses import dataclass, field

import numpy as np

from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.samplers.exchange import moves
from rcgrid.samplers.exchange.blocks import expand, find_neighbours, move_cost, worst_fitted
from rcgrid.samplers.joint import JointPosterior, renewed
from rcgrid.samplers.surrogate import Likelihoods, Surrogate, surrogate_values

# Adaptation lengthens a draw until the slowest summary has about this autocorrelation from one draw
# to the next, or a draw costs _MAX_WORK (in the units of move_cost; some tens of milliseconds).
_AUTOCORRELATION = 0.4
_MAX_WORK = 2e8
# With fewer moves than this, PyMC's bookkeeping would be most of the cost of a draw.
_FEWEST_MOVES = 1000
# Up to this many people need no quadratic: their exact likelihood is as cheap.
_FEW_PEOPLE = 64
# Tuning goes by windows, which end at these shares of it. Too few draws would show nothing.
_FEWEST_TUNING_DRAWS = 20
_WINDOW_ENDS = (0.1, 0.25, 0.5, 1.0)
# Draws in a window: enough for an autocorrelation, and no more than a refit needs.
_SHORTEST_WINDOW, _REFIT_DRAWS = 10, 100
# A draw starts short, and one window's noisy estimate may lengthen it only so many times.
_FIRST_MOVES_PER_POINT, _MOST_GROWTH = 20, 4.0
# Shorter blocks are accepted more often, but the correction of each reads all the data.
_CORRECTION_SHARE, _CHEAP_BLOCKS = 0.15, 4
# A few blocks are cut short, to leave, and enter, places that the surrogate underrates.
_SHORT_SHARE = 0.1
# A summary that varies less than this share of the widest is too slight to set the pace.
_LEAST_SPREAD = 0.2


@dataclass(frozen=True, eq=False)
class Start:
    """What all chains on one likelihood share."""

    likelihoods: Likelihoods
    centre: Floats
    surrogate: Surrogate
    neighbours: moves.Neighbours

    @classmethod
    def find(cls, likelihoods: Likelihoods) -> "Start":
        centre = likelihoods.likely_weights()
        surrogate = expand(likelihoods, centre, np.arange(0))
        start = cls(likelihoods, centre, surrogate, find_neighbours(surrogate.factors))
        # A draw of no moves compiles the loops now, and not once in each chain.
        chain = ExchangeChain(start, Adaptation.begin(start, _FEWEST_TUNING_DRAWS), np.zeros(0))
        chain.run(np.arange(0), np.random.default_rng(0))
        return start


@dataclass(kw_only=True, eq=False)
class Adaptation:
    """All that tuning changes. After tuning it is constant, so the chain is Markov.

    Attributes
    ----------
    centre, exact, factors
        Where the surrogate is expanded, the people it keeps exact, and its curvature.
    n_moves, longest
        Exchanges in a draw, and at most in a block.
    ends
        The draws at which windows of tuning end.
    """

    centre: Floats
    exact: Ints
    factors: Floats
    n_moves: int
    longest: int
    ends: list[int]
    done: int = 0
    window: list[Floats] = field(default_factory=list)
    accepted: list[float] = field(default_factory=list)

    @classmethod
    def begin(cls, start: Start, tune: int) -> "Adaptation":
        n_points, n_people = start.likelihoods.scaled.shape
        tuned = tune >= _FEWEST_TUNING_DRAWS
        ends = {max(_SHORTEST_WINDOW, round(share * tune)) for share in _WINDOW_ENDS}
        # An untuned chain could stick where the quadratic is poor, so it does without one.
        all_exact = not tuned or n_people <= _FEW_PEOPLE
        return cls(
            centre=start.centre,
            exact=np.arange(n_people if all_exact else 0),
            factors=np.zeros((n_points, 0)) if all_exact else start.surrogate.factors,
            n_moves=_FIRST_MOVES_PER_POINT * n_points + _FEWEST_MOVES,
            longest=10**9,
            ends=sorted(ends) if tuned else [],
        )

    @property
    def approaching(self) -> bool:
        """Whether blocks go uncorrected: from a remote start, the correction refuses them all."""
        return bool(self.ends) and self.done < self.ends[0] // 2

    def block_lengths(self, correction_cost: float, rng: np.random.Generator) -> Ints:
        """The blocks of one draw: as many as keep the corrections to a fraction of the work."""
        work = self.n_moves * move_cost(self.factors.shape[1], len(self.exact))
        affordable = int(min(_CORRECTION_SHARE * work / correction_cost, _CHEAP_BLOCKS))
        n_blocks = max(affordable, -(-self.n_moves // self.longest))
        lengths = np.full(n_blocks, self.n_moves // n_blocks)
        short = rng.random(n_blocks) < _SHORT_SHARE
        lengths[short] = lengths[short] ** rng.random(short.sum())
        return lengths


class ExchangeChain:
    """The weights and concentration of one chain, and the surrogate that moves them.

    Parameters
    ----------
    prior
        (2,) The mean and standard deviation of the log concentration; empty to hold it fixed.
    """

    # Adaptation shortens the blocks when fewer than this share are accepted.
    low_acceptance = 0.4

    def __init__(self, start: Start, tuning: Adaptation, prior: Floats) -> None:
        self.likelihoods, self.neighbours = start.likelihoods, start.neighbours
        self.tuning, self.prior = tuning, prior
        self.surrogate = self.build_surrogate()
        self.place(np.log(start.centre), 0.0)

    def build_surrogate(self) -> Surrogate:
        return expand(self.likelihoods, self.tuning.centre, self.tuning.exact, self.tuning.factors)

    def correction_cost(self) -> float:
        """The work of one exact likelihood, in the units of `move_cost`."""
        n_points, n_people = self.likelihoods.scaled.shape
        return float(n_points * (n_people + 200))

    def place(self, log_weights: Floats, log_total: float) -> None:
        self.log_weights, self.log_total = log_weights, log_total
        self.value: float | None = None

    def replace_likelihoods(self, likelihoods: Likelihoods) -> None:
        """Follow a change of the kernel. The old curvature serves: the correction absorbs it."""
        self.likelihoods, self.value = likelihoods, None
        self.surrogate = self.build_surrogate()

    def advance(self, rng: np.random.Generator) -> tuple[float, int]:
        """Make one draw. Returns the share of blocks accepted and the number of exchanges."""
        lengths = self.tuning.block_lengths(self.correction_cost(), rng)
        n_moves = int(lengths.sum())
        if not self.tuning.approaching:
            return self.run(lengths, rng) / len(lengths), n_moves
        log_total, _ = self.propose(self.log_weights, n_moves, rng)
        self.place(self.log_weights, log_total)
        return 1.0, n_moves

    def propose(
        self, log_weights: Floats, n_moves: int, rng: np.random.Generator
    ) -> tuple[float, float]:
        """One uncorrected block on ``log_weights``: the new log concentration, and the rise."""
        return moves.run_block(
            self.surrogate, self.neighbours, log_weights, self.log_total, self.prior, n_moves, rng
        )

    def run(self, lengths: Ints, rng: np.random.Generator) -> int:
        """Run corrected blocks of these lengths, and count those accepted."""
        exact = self.likelihoods.scaled, self.likelihoods.sampling_weights, self.log_weights
        value = moves.log_likelihood(*exact) if self.value is None else self.value
        self.log_total, self.value, accepted = moves.run_corrected_blocks(
            self.surrogate, self.neighbours, *exact, self.log_total, self.prior, value, lengths, rng
        )
        return accepted

    def learn(self, summaries: Floats | None, accepted: float) -> None:
        """Tune on the draw just made.

        ``summaries`` (n_points, n_summaries) are linear in the weights; ``None`` takes each weight.
        """
        tuning = self.tuning
        if tuning.ends and not tuning.approaching:
            tuning.window.append(self.snapshot())
            tuning.accepted.append(accepted)
        tuning.done += 1
        if tuning.done not in tuning.ends:
            return
        window, n_points = np.array(tuning.window), len(self.log_weights)
        struggling = bool(np.mean(tuning.accepted) < self.low_acceptance)
        tuning.window, tuning.accepted = [], []
        # Some of the old centre stays, in case this window was stuck in one place.
        tuning.centre = 0.9 * window[:, :n_points].mean(axis=0) + 0.1 * tuning.centre
        self.refit(window[:: -(-len(window) // _REFIT_DRAWS)], struggling)
        if tuning.done == tuning.ends[0]:
            return

        if struggling:
            tuning.longest = max(10, min(tuning.longest, tuning.n_moves // 2) // 2)
        watched = window[:, :n_points] if summaries is None else window[:, :n_points] @ summaries
        spread = watched.std(axis=0)
        # The concentration is a nuisance parameter, and may mix at half the pace.
        factor = max(
            _lengthening(watched[:, spread > _LEAST_SPREAD * spread.max()]),
            _lengthening(window[:, [n_points]]) / 2,
            0.5,
        )
        cost = move_cost(tuning.factors.shape[1], len(tuning.exact))
        most = _MAX_WORK / (cost + self.correction_cost() / tuning.longest) + 10
        wanted = tuning.n_moves * min(factor, _MOST_GROWTH)
        tuning.n_moves = int(min(max(wanted, _FEWEST_MOVES), most))

    def snapshot(self) -> Floats:
        """What tuning keeps of a draw: the weights, then the log concentration."""
        return np.append(np.exp(self.log_weights), self.log_total)

    def refit(self, window: Floats, struggling: bool) -> None:
        """Fit the surrogate to these snapshots, around the tuning's new centre."""
        tuning, likelihoods = self.tuning, self.likelihoods
        if len(likelihoods.sampling_weights) > _FEW_PEOPLE:
            weights = window[:, : len(self.log_weights)]
            exact = worst_fitted(likelihoods, weights, tuning.factors.shape[1])
            if struggling:
                # Draws that hardly move hide the errors, so go by who leans on few points.
                leaning = np.argsort(tuning.centre @ likelihoods.scaled, kind="stable")
                exact = np.union1d(exact, leaning[: 2 * len(tuning.exact) + 64])
            self.keep_exact(exact)

    def keep_exact(self, people: Ints) -> None:
        self.tuning.exact = people
        self.tuning.factors = expand(self.likelihoods, self.tuning.centre, people).factors
        self.surrogate = self.build_surrogate()


def _lengthening(series: Floats) -> float:
    """By what factor to lengthen a draw, from series (n_draws, n_series)."""
    series = series[:, np.ptp(series, axis=0) > 0]
    if len(series) < _SHORTEST_WINDOW or not series.size:
        return 1.0
    centred = series - series.mean(axis=0)
    # Slow modes hide under fast ones at lag 1, so sum a few lags and match that of an AR(1).
    lags = range(1, 4)
    summed = sum((centred[lag:] * centred[:-lag]).mean(axis=0) for lag in lags) / series.var(axis=0)
    candidates = np.linspace(0.01, 0.99, 99)
    slowest = np.interp(np.quantile(summed, 0.9), sum(candidates**lag for lag in lags), candidates)
    return float(np.log(_AUTOCORRELATION) / np.log(slowest))


class JointChain(ExchangeChain):
    """A chain whose state includes the fixed coefficients."""

    low_acceptance = 0.2

    def __init__(
        self,
        start: Start,
        tuning: Adaptation,
        prior: Floats,
        posterior: JointPosterior,
        fixed: Floats,
    ) -> None:
        self.posterior, self.fixed = posterior, fixed
        self.expansion = posterior.expansion(tuning.centre, fixed)
        # Here a draw is lengthened by more blocks: long ones would be refused no less often.
        self.full_length = tuning.longest = tuning.n_moves
        super().__init__(start, tuning, prior)

    def build_surrogate(self) -> Surrogate:
        return self.expansion.integrated_out(super().build_surrogate())

    def correction_cost(self) -> float:
        return self.posterior.cost

    def _exact_value(self) -> float:
        if self.value is None:
            self.value = self._value_at(np.exp(self.log_weights), self.fixed)
        return self.value

    def _value_at(self, weights: Floats, fixed: Floats) -> float:
        return float(self.posterior.values(weights[None], fixed[None])[0])

    def run(self, lengths: Ints, rng: np.random.Generator) -> int:
        accepted, expansion = 0, self.expansion
        distance = expansion.distance(np.exp(self.log_weights), self.fixed)
        for n_moves in lengths:
            # Short blocks take short steps, so that shortening blocks always raises acceptance.
            new_distance, rise = renewed(distance, min(1.0, 2 * n_moves / self.full_length), rng)
            moved = self.log_weights.copy()
            log_total, own_rise = self.propose(moved, int(n_moves), rng)
            weights = np.exp(moved)
            fixed = expansion.fixed(weights, new_distance)
            value = self._value_at(weights, fixed)
            if rng.standard_exponential() > rise + own_rise - (value - self._exact_value()):
                self.log_weights, self.log_total, self.fixed = moved, log_total, fixed
                self.value, distance, accepted = value, new_distance, accepted + 1
        return accepted

    def snapshot(self) -> Floats:
        """The weights, the log concentration, the fixed coefficients and the exact value."""
        return np.concatenate([super().snapshot(), self.fixed, [self._exact_value()]])

    def refit(self, window: Floats, struggling: bool) -> None:
        n_points, centre = len(self.log_weights), self.tuning.centre
        weights, fixed, values = window[:, :n_points], window[:, n_points + 1 : -1], window[:, -1]
        # The anchor is the mode at the centre, as far as the last expansion can tell.
        self.expansion = self.posterior.expansion(centre, self.expansion.fixed(centre))
        self.likelihoods = self.posterior.likelihoods(self.expansion.anchor)
        distances = self.expansion.distance(weights, fixed)

        def misfit(exact: Ints) -> float:
            self.keep_exact(exact)
            fitted = surrogate_values(self.surrogate, weights) - (distances**2).sum(axis=1) / 2
            return float(np.var(values - fitted))

        # People kept exact help in a panel. But they do not see the fixed coefficients offset
        # the weights, and where that matters more they do harm.
        choices = [worst_fitted(self.likelihoods, weights, self.tuning.factors.shape[1])]
        self.keep_exact(min([*choices, np.arange(0)], key=misfit))
