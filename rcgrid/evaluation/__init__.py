"""Private: refitting on parts of the data. The public names are in ``rcgrid``."""
