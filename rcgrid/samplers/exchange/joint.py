"""Mass exchange that carries the fixed coefficients along, as `rcgrid.samplers.joint` explains."""

import numpy as np

from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.samplers.exchange.blocks import worst_fitted
from rcgrid.samplers.exchange.chain import Adaptation, Chain, Start
from rcgrid.samplers.joint import JointPosterior, renewed
from rcgrid.samplers.surrogate import Surrogate, surrogate_values


class JointChain(Chain):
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
