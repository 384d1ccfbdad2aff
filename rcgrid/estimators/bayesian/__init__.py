"""The estimators that sample a posterior, and what they share."""
