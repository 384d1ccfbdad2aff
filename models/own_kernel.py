"""A kernel of your own, with parameters of its own: a cross-nested logit.

On the Swissmetro data the train is like the car, since both exist, and like Swissmetro, since both
are public. ``rc.NestedLogit`` puts an alternative in one nest only; this kernel splits it between
two. Run it as ``python models/own_kernel.py``, or copy it and change ``probabilities``.
"""

import numpy as np
from scipy.special import expit

import rcgrid as rc


class CrossNested(rc.Kernel):
    """Two nests, by name, that between them list every alternative.

    An alternative in both is allocated to the first with a share that is estimated.
    """

    linear_utility = True

    def __init__(self, nests):
        self.nests = nests
        # A search may try any real value, so these are logs and log-odds. At dissimilarities of 1
        # the allocation would have no effect, so they start below that.
        self.own_parameters = {f"log_dissimilarity[{name}]": -0.5 for name in nests}
        self.own_parameters["allocation_log_odds"] = 0.0

    def probabilities(self, design, points, fixed):
        *logs, log_odds = self.own_values(design, fixed).values()
        starts = design.layout.case_starts
        case = np.repeat(np.arange(len(starts) - 1), np.diff(starts))

        def by_case(reduction, values):
            return reduction.reduceat(values, starts[:-1])[case]

        utility = design.x_random @ points.T + (design.x_fixed @ fixed)[:, None]
        odds = np.exp(utility - by_case(np.maximum, utility))
        first, second = (
            np.isin(design.alternatives, [design.labels.index(label) for label in members])
            for members in self.nests.values()
        )
        allocation = np.where(first & second, expit(log_odds), first)[:, None]
        attraction = 0.0
        for share, dissimilarity in zip((allocation, 1 - allocation), np.exp(logs), strict=True):
            within = (share * odds) ** (1 / dissimilarity)
            nest = by_case(np.add, within) + 1e-300
            attraction += within / nest * nest**dissimilarity
        return attraction / by_case(np.add, attraction)

    def own_warnings(self, values):
        too_large = [
            name for name, value in values.items() if "dissimilarity" in name and value > 0
        ]
        return [f"{name} is above 0, which utility maximisation rules out." for name in too_large]


def main():
    kernel = CrossNested({"existing": ["train", "car"], "public": ["train", "swissmetro"]})
    model = rc.Model(fixed=["time", "cost"], constants=True, base="swissmetro", kernel=kernel)
    print(rc.MultinomialLogit().fit(model, rc.datasets.swissmetro(panel=False)))


if __name__ == "__main__":
    main()
