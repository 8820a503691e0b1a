"""A daemon with two instruments and their queues under random faults, and an audit at the end."""
