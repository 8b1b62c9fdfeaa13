"""The likelihood and what follows from it, on arrays alone: no R and no pandas."""
