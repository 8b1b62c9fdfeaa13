"""The three methods of `Fit.confint`. Each gives (R, 2) limits, and adds its warnings through notices.py."""
