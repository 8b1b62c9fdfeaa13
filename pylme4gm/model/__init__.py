"""The fitted model: fitting it with lme4, what follows from its estimates, and its rows under other values."""
