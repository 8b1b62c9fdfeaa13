"""Comparisons between means, their tests and their adjustment for multiplicity."""
