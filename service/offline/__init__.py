"""The stop rule on recorded files, with no daemon."""
