"""Group means, their intervals and their contrasts, in numpy."""
