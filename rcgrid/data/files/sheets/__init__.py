"""Workbooks, and what their reader leaves out."""
