"""Private: arrays in, arrays out."""
