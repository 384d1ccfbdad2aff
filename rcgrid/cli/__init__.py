"""Private: the ``rcgrid`` command, its model files and its report."""
