"""Fitting with lme4, the Fit record, the likelihood and parameter covariances."""
