"""Laplace's approximation for any random terms, crossed or nested, with its exact gradient and its maximum."""
