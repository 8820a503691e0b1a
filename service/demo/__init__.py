"""The processes that the demo starts: a daemon and stand-ins for hardware."""
