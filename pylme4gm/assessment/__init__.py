"""Public functions that compare or check fits."""
