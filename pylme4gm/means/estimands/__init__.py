"""What a group's mean is: the paper's formulas and their relatives, on arrays."""
