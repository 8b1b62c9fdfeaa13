"""Simulation studies: trial designs, the replicate runner and coverage tables."""
