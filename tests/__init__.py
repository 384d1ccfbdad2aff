"""A regular package, since PyBLP installs one of this name that would hide a bare folder."""
