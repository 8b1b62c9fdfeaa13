"""The delete-one jackknife of the means."""
