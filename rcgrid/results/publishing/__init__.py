"""Fits and their answers side by side, for LaTeX, Word, HTML and Markdown."""
