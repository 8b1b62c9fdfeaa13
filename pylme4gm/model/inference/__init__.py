"""What is computed from a FittedModel on demand, once for each fit: its likelihood, covariances and convergence."""
