"""Parts for PyMC models of a distribution of tastes. Importing this loads PyMC."""

from rcgrid.bayes.kernel import by_person, coordinates, kernel_log_probabilities
from rcgrid.bayes.mixture import GridMixture
from rcgrid.bayes.prior import dirichlet_log_weights
from rcgrid.bayes.step import MassExchange

__all__ = [
    "GridMixture",
    "MassExchange",
    "by_person",
    "coordinates",
    "dirichlet_log_weights",
    "kernel_log_probabilities",
]
