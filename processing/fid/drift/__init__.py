"""Finds how frequency and phase change from scan to scan, and takes that out. `aligner` is the way in."""
