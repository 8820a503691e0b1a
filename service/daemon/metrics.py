"""Prometheus metrics."""

from collections.abc import Callable

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector


class Metrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self.transients = self._counter("transients", "Transients safely stored.", "instrument")
        self.set_aside = self._counter("set_aside", "Transients that could not be used.", "instrument")
        self.runs = self._counter("runs", "Runs that have ended.", "instrument", "reason")
        self.dropped_events = self._counter("dropped_events", "Messages that slow viewers have missed.")
        self.block_seconds = Histogram(
            "spinstop_block_seconds", "The worker's time for one verdict.", registry=self.registry
        )

    def gauge(self, name: str, meaning: str, read: Callable[[], float]) -> None:
        Gauge(f"spinstop_{name}", meaning, registry=self.registry).set_function(read)

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"spinstop_{name}", meaning, labels, registry=self.registry)
