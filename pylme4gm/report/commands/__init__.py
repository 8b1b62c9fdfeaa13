"""What the commands `means` and `trial` compute, print and save."""
