"""Private: what a fit is and what it implies. The public names are in ``rcgrid``."""
