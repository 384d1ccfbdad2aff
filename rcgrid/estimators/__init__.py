"""Private: one file per estimator, and what they share. The public names are in ``rcgrid``."""
