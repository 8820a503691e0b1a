"""T1 by inversion or saturation recovery."""
