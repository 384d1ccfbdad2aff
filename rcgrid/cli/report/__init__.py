"""The report: its findings, tables and figures, and the page that holds them."""
