"""Mass exchange that carries the fixed coefficients along with the weights.

The two are strongly correlated, so updating them in turn would crawl. The surrogate is extended
by a quadratic in the fixed coefficients, whose mode is linear in the weights. A block moves the
weights with that quadratic integrated out, and the standardised distance from its mode by an
autoregressive step. Both are reversible, and one exact likelihood judges the pair.
"""

import math

import numpy as np

from rcgrid.numerics.arrays import Floats, Ints
from rcgrid.numerics.logit.mixing import Mixing, log_mixture
from rcgrid.numerics.threads import map_threads
from rcgrid.samplers.exchange.blocks import worst_fitted
from rcgrid.samplers.exchange.chain import Adaptation, Chain, Start
from rcgrid.samplers.surrogate import Likelihoods, Surrogate, surrogate_values
from rcgrid.spec.design import Design
from rcgrid.spec.kernels.base import Kernel

# A step in units of utility. The curvature only shapes proposals, so it may be rough.
_DIFFERENCE = 1e-4
# The work of one kernel value, in the units of move_cost.
_KERNEL_COST = 25.0


class JointPosterior:
    """The likelihood at any fixed coefficients, and their independent normal priors around 0."""

    def __init__(self, kernel: Kernel, design: Design, points: Floats, prior_sd: Floats) -> None:
        self.kernel, self.design, self.points, self.prior_sd = kernel, design, points, prior_sd
        self.chunks = [design.take(people) for people in design.chunks(len(points))]

    def likelihoods(self, fixed: Floats) -> Likelihoods:
        parts = map_threads(
            lambda chunk: self.kernel.evaluator.log_likelihoods(chunk, self.points, fixed),
            self.chunks,
        )
        return Likelihoods.from_logs(np.concatenate(list(parts)), self.design.layout.weights)

    def value(self, log_weights: Floats, fixed: Floats) -> float:
        """The log-likelihood plus the fixed coefficients' log prior."""
        total, weights = -0.5 * float(np.sum((fixed / self.prior_sd) ** 2)), np.exp(log_weights)
        for chunk in self.chunks:
            logs = self.kernel.evaluator.log_likelihoods(chunk, self.points, fixed)
            total += float(chunk.layout.weights @ log_mixture(logs, weights))
        return total

    def quadratic(self, centre: Floats, fixed: Floats) -> tuple[Floats, Floats]:
        """Expand `value` at these weights and fixed coefficients.

        Returns
        -------
        root
            (n_fixed, n_fixed) ``root @ root.T`` is their covariance given the weights.
        modes
            (n_points, n_fixed) Given weights ``w``, their mode is ``fixed + root @ (w @ modes)``.
        """
        mixing = Mixing.on_points(self.points, centre)
        scales = self.design.scales[len(self.design.random) :]

        def slopes(at: Floats) -> tuple[Floats, Floats]:
            scores = self.kernel.evaluator.scores(self.design, mixing, at).fixed
            here = self.likelihoods(at)
            by_weight = here.scaled @ (here.sampling_weights / (centre @ here.scaled))
            return self.design.layout.weights @ scores - at / self.prior_sd**2, by_weight

        gradient, by_weight = slopes(fixed)
        moved = [slopes(fixed + step) for step in np.diag(_DIFFERENCE / scales)]
        # In units of the columns' scales, so that the eigenvalues are comparable.
        curvature = np.array([(gradient - new) / scales for new, _ in moved]) / _DIFFERENCE
        cross = np.array([new - by_weight for _, new in moved]).T / _DIFFERENCE
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        least = 1 / np.max(self.prior_sd * scales) ** 2
        root = vectors / np.sqrt(np.maximum(np.abs(values), least))
        return root / scales[:, None], (cross + gradient / scales) @ root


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
        self.posterior, self.fixed, self.anchor = posterior, fixed, fixed
        self.root, self.modes = posterior.quadratic(tuning.centre, fixed)
        # Here a draw is lengthened by more blocks: long ones would be refused no less often.
        self.full_length = tuning.longest = tuning.n_moves
        super().__init__(start, tuning, prior)

    def build_surrogate(self) -> Surrogate:
        plain = super().build_surrogate()
        return plain._replace(
            factors=np.hstack([plain.factors, self.modes]),
            signs=np.append(plain.signs, np.full(len(self.anchor), -1.0)),
        )

    def correction_cost(self) -> float:
        return _KERNEL_COST * self.posterior.design.layout.n_rows * len(self.log_weights) + 1e5

    def run(self, lengths: Ints, rng: np.random.Generator) -> int:
        if self.value is None:
            self.value = self.posterior.value(self.log_weights, self.fixed)
        accepted = 0
        for n_moves in lengths:
            distance = np.linalg.solve(self.root, self.fixed - self.anchor)
            distance -= np.exp(self.log_weights) @ self.modes
            # Short blocks take short steps, so that shortening blocks always raises acceptance.
            renewal = min(1.0, 2 * n_moves / self.full_length)
            new_distance = math.sqrt(1 - renewal) * distance
            new_distance += math.sqrt(renewal) * rng.standard_normal(len(distance))
            moved = self.log_weights.copy()
            log_total, rise = self.propose(moved, int(n_moves), rng)
            rise += 0.5 * float(distance @ distance - new_distance @ new_distance)
            fixed = self.anchor + self.root @ (np.exp(moved) @ self.modes + new_distance)
            value = self.posterior.value(moved, fixed)
            if rng.standard_exponential() > rise - (value - self.value):
                self.log_weights, self.log_total, self.fixed = moved, log_total, fixed
                self.value, accepted = value, accepted + 1
        return accepted

    def snapshot(self) -> Floats:
        """The weights, the log concentration, the fixed coefficients and the exact value."""
        if self.value is None:
            self.value = self.posterior.value(self.log_weights, self.fixed)
        return np.concatenate([super().snapshot(), self.fixed, [self.value]])

    def refit(self, window: Floats, struggling: bool) -> None:
        n_points = len(self.log_weights)
        weights, fixed, values = window[:, :n_points], window[:, n_points + 1 : -1], window[:, -1]
        # The anchor is the mode at the centre, as far as the last expansion can tell.
        self.anchor = self.anchor + self.root @ (self.tuning.centre @ self.modes)
        self.likelihoods = self.posterior.likelihoods(self.anchor)
        self.root, self.modes = self.posterior.quadratic(self.tuning.centre, self.anchor)
        distances = np.linalg.solve(self.root, (fixed - self.anchor).T).T - weights @ self.modes

        def misfit(exact: Ints) -> float:
            self.keep_exact(exact)
            fitted = surrogate_values(self.surrogate, weights) - (distances**2).sum(axis=1) / 2
            return float(np.var(values - fitted))

        # People kept exact help in a panel. But they do not see the fixed coefficients offset
        # the weights, and where that matters more they do harm.
        choices = [worst_fitted(self.likelihoods, weights, self.tuning.factors.shape[1])]
        self.keep_exact(min([*choices, np.arange(0)], key=misfit))
