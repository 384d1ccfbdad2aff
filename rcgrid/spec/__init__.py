"""Private: models, grids and kernels. Their public names are in ``rcgrid``."""
