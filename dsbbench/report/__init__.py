"""Leaderboards, plots and comparisons, made from tables alone."""
