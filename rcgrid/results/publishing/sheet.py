from rcgrid.results.formatting.sheet import *  # noqa
from rcgrid.results.publishing.style import *  # noqa
