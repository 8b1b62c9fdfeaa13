"""Driving lme4; the fitted model with its data; its rows under other values."""
