"""Fit and Comparison, with their summaries, trees and files."""
