"""A kernel of your own: a nested logit, in which train and air are closer substitutes than car.

Run it as ``python models/own_kernel.py``, or copy it and change ``probabilities``.
"""

import numpy as np

import rcgrid as rc


class NestedLogit(rc.Kernel):
    """One nest, given by its members' codes; the others stand alone.

    A code is a position in ``data.alternatives`` of the data that is fitted. It stays the same in
    any scenario, even one that withdraws an alternative.

    A ``dissimilarity`` of 1 is the plain logit, and a smaller one makes the nest more alike.
    """

    linear_utility = True

    def __init__(self, members, dissimilarity):
        self.members, self.dissimilarity = list(members), dissimilarity

    def probabilities(self, design, points, fixed):
        starts = design.layout.case_starts
        case = np.repeat(np.arange(len(starts) - 1), np.diff(starts))

        def by_case(reduction, values):
            return reduction.reduceat(values, starts[:-1])[case]

        utility = design.x_random @ points.T + (design.x_fixed @ fixed)[:, None]
        utility -= by_case(np.maximum, utility)
        nested = np.isin(design.alternatives, self.members)[:, None]
        within = np.where(nested, np.exp(utility / self.dissimilarity), 0.0)
        nest = by_case(np.add, within) + 1e-300
        attraction = np.where(nested, within * nest ** (self.dissimilarity - 1), np.exp(utility))
        return attraction / by_case(np.add, attraction)


def main():
    data = rc.datasets.mode_canada()
    kernel = NestedLogit(data.alternatives.get_indexer(["train", "air"]), dissimilarity=0.8)
    model = rc.Model(random=["time"], fixed=["freq", "cost"], constants=True, kernel=kernel)
    print(rc.ElasticNet().fit(model, data))


if __name__ == "__main__":
    main()
