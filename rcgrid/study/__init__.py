"""Model files, their scenarios, the analysis and the report."""
