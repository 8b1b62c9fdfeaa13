"""Means of all randomized subjects: target rows, their completion, and the tipping point."""
