"""What confidence intervals need of the likelihood: the reported parameters, their profiles, and refits."""
