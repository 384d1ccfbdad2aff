from rcgrid.results.formatting.latex import *  # noqa
