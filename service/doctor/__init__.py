"""The check of an instrument before its first run."""
