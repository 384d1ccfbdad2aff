from rcgrid.results.formatting.word import *  # noqa
