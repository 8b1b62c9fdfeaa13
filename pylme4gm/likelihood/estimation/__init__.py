"""Maximum likelihood and what follows from it: the node count, covariances and delete-one refits."""
