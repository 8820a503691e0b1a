"""Programs that stand in for hardware. Each speaks only the wire protocol or the files of its console."""
