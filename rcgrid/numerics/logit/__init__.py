"""The logit's compiled loops, its mixtures' scores, and its plain fit."""
