"""Text files: their encodings and their separators."""
