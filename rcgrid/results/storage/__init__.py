"""Private: fits and comparisons in netCDF files. docs/file-format.md describes the format."""
