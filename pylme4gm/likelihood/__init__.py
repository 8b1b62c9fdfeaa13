"""The likelihood, its maximum and the estimates' covariance, on arrays alone: no R and no pandas."""
