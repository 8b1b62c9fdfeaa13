"""`check_fit`: tests of a fitted model against responses simulated from it."""
