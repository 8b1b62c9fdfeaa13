"""Intervals, and the delete-one jackknife."""
