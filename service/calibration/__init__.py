"""How many transients a class of experiment needs, found by Monte Carlo on a recorded sample."""
