"""Plots, through matplotlib."""
