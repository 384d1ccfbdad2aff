"""Four public data sets, prepared as in the published fits that rcgrid is tested against."""

from rcgrid.data.datasets import electricity, mode_canada, swissmetro, train

__all__ = ["electricity", "mode_canada", "swissmetro", "train"]
