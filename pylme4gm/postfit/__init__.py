"""What follows a fit: the work of Fit's methods, as functions of a FittedModel."""
