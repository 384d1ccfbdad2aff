"""The report: a file for each topic, with its tables, figures and findings, and the page."""
