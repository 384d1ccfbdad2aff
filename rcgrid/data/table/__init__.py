"""From a user's table to checked rows, cases and people."""
