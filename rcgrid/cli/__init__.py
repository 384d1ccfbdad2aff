"""The ``rcgrid`` command: its arguments, its results folder, and what it prints."""
