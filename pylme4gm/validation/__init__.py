"""Checks of the installed stack, and the record of them."""
