from rcgrid.results.formatting.markup import *  # noqa
