"""rcgrid."""
