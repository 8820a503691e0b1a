"""How many transients a class of experiment needs, found by Monte Carlo on a recorded sample."""

KIND = "fid"
"""The kind of experiment that the simulator can make from a list of lines."""
MAX_RUNS = 100_000
"""The most runs in a row. Each seed stands for a block of so many seeds of the simulator."""
