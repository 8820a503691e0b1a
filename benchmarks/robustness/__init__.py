"""How often a run ends on a wrong answer, under random combinations of the faults of real instruments.

The samples and their faults are drawn by code that shares nothing with the analysis or the simulator. Only
the runs on noise alone use the simulator. The stop rule is reached only through its public names, so the same
runs can be put to an earlier release.
"""
