"""The one way to format a table: as text, HTML, Markdown, LaTeX or Word."""
