"""How a fit was computed, as numbers, and the sentences that are made from them."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray as xr

# Two values of ``fit.details["fixed"]``. Saved files hold them, so their wording must not change.
FROZEN, GIVEN = "frozen at the first step's", "given"


@dataclass(frozen=True, kw_only=True, eq=False)
class Tuning:
    """How the elastic net's penalty was set.

    Attributes
    ----------
    penalty
        The penalty used, on the scale of the plain sum of squares, or of the whole log-likelihood.
    criterion
        The rule that chose it, or ``"given"`` or ``"bound"``.
    curve
        If it was cross-validated, a Dataset along ``penalty``: the held-out ``mse`` per row and
        its standard error ``mse_se``, and per case the ``log_likelihood``,
        ``inside_log_likelihood`` and ``accuracy``. For the likelihood it has ``log_likelihood``,
        of each person's choices together, and ``log_likelihood_se``, the standard error of its
        difference from the best.
    loss
        What was penalised: ``"squares"`` or ``"likelihood"``.
    """

    penalty: float
    criterion: str
    curve: "xr.Dataset | None" = None
    loss: str = "squares"


@dataclass(frozen=True, kw_only=True)
class FitDiagnostics:
    """The numbers behind ``fit.details``. One that does not apply to the estimator is None.

    Attributes
    ----------
    solver, optimality_gap
        What found the weights, and how far from their optimum they may be.
    rule, nodes
        How a parametric likelihood was integrated, and on how many nodes a person.
    covariance
        Whether the draws and intervals use the ``"classical"`` or the ``"robust"`` covariance.
    sampler, r_hat, effective_size
        The sampler, and the worst R-hat and bulk effective size of what it is judged on.
    divergent_share
        The share of its trajectories that diverged.
    first_step, first_step_log_likelihood, first_step_people
        The first step's estimator and log-likelihood, and its people if they were a sample.
    first_step_errors
        The first step's standard errors of the fixed coefficients, in the order of ``fit.fixed``.
        They are the robust ones where its own intervals use those.
    first_step_correlations
        The correlations of those errors, row by row, if there are at most 100.
    grid_points
        The number of points, if they are a grid: settled before the weights were estimated.
    starts, starts_agreed
        For latent classes, the searches that were made, and those that reached the best maximum.
    effective_people
        With sampling weights, the size of an unweighted sample that says as much (Kish's).
    markets
        For market shares, the number of markets.
    replicates, clusters, failed_replicates, topped_up_replicates
        For a bootstrap, the resamples and the clusters in each, the resamples that could not be
        fitted, and those that needed clusters added for a rare level.

    Examples
    --------
    >>> data = rc.datasets.mode_canada()
    >>> fit = rc.FKRB(grid=20).fit(rc.Model(random=["time"], fixed=["cost"]), data)
    >>> fit.diagnostics.first_step, fit.diagnostics.grid_points
    ('NormalMixedLogit', 20)
    """

    solver: str | None = None
    optimality_gap: float | None = None
    rule: str | None = None
    nodes: int | None = None
    covariance: str | None = None
    sampler: str | None = None
    r_hat: float | None = None
    effective_size: float | None = None
    divergent_share: float | None = None
    first_step: str | None = None
    first_step_log_likelihood: float | None = None
    first_step_people: int | None = None
    replicates: int | None = None
    clusters: int | None = None
    failed_replicates: int | None = None
    topped_up_replicates: int | None = None
    first_step_errors: tuple[float, ...] | None = None
    grid_points: int | None = None
    starts: int | None = None
    starts_agreed: int | None = None
    markets: int | None = None
    effective_people: float | None = None
    first_step_correlations: tuple[tuple[float, ...], ...] | None = field(default=None, repr=False)

    @property
    def error_column(self) -> str:
        """The column of ``fit.parameters`` that the intervals use. :meta private:"""
        return "robust_std_error" if self.covariance == "robust" else "std_error"

    def details(self) -> dict[str, str]:
        """The same in words, by topic.

        Returns
        -------
        dict
            A phrase for each topic that applies, as in ``fit.details``.

        Examples
        --------
        >>> rc.FitDiagnostics(rule="halton", nodes=1000).details()
        {'integration': 'halton, 1,000 nodes'}
        """
        words = {}
        if self.solver is not None:
            words["solver"] = f"{self.solver}, optimality gap {self.optimality_gap:.0e}"
        if self.rule is not None:
            words["integration"] = f"{self.rule}, {self.nodes:,} nodes"
        if self.covariance is not None:
            words["covariance"] = self.covariance
        if self.r_hat is not None:
            words["sampler"] = (
                f"{f'{self.sampler}; ' if self.sampler else ''}R-hat at most {self.r_hat:.3f}, "
                f"effective size at least {self.effective_size:,.0f}"
            )
        if self.divergent_share is not None:
            words["divergences"] = f"{self.divergent_share:.1%} of trajectories"
        if self.first_step is not None:
            people = f", on {self.first_step_people:,} people" if self.first_step_people else ""
            value = self.first_step_log_likelihood
            fitted = "" if value is None else f", log-likelihood {value:.3f}"
            words["first step"] = f"{self.first_step}{fitted}{people}"
        if self.replicates is not None:
            topped = self.topped_up_replicates
            words["bootstrap"] = (
                f"{self.replicates:,} resamples of {self.clusters:,} clusters, "
                f"{self.failed_replicates:,} failed"
                f"{f', {topped:,} topped up for a rare level' if topped else ''}"
            )
        return words
