"""Columns, formulas and the recipe for R."""
