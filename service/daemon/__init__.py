"""The running service: its configuration, sockets, logs, metrics and feeds."""
