"""The service's Prometheus metrics."""

from collections.abc import Callable, Iterator

from prometheus_client import CollectorRegistry, Counter, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from daemon.control.outcome import Outcome
from daemon.service.fleet import Fleet
from daemon.service.runner import Runner
from daemon.settings import Settings

# Each site's gauges, by name: the help text, and how to read the value from the runner and its last outcome.
GAUGES: dict[str, tuple[str, Callable[[Runner, Outcome], float | None]]] = {
    "last_cycle_timestamp_seconds": ("When the last cycle completed", lambda runner, _: runner.completed_at),
    "last_plan_timestamp_seconds": ("When the last good plan was made", lambda _, last: last.planned_at),
    "cycle_seconds": ("Length of the last cycle", lambda _, last: sum(last.seconds.values())),
    "solve_seconds": ("Length of its solve", lambda _, last: last.seconds["solve"]),
    "fallback": ("1 if it had no new plan", lambda _, last: last.decision.plan is None),
    "repaired_inputs": ("Inputs that it repaired", lambda _, last: last.repairs),
    "not_following": ("Devices that do not take commands", lambda _, last: len(last.plant.not_following)),
    "shortfall_kwh": ("Load that it expects not to meet", lambda _, last: last.shortfall_kwh),
    "backlog_batches": ("Batches that wait for the database", lambda _, last: last.backlog),
    "set_aside_batches": ("Batches that the database refused for good", lambda _, last: last.dead_letters),
    "carbon_position_kg": ("The period's net position", lambda _, last: last.window.state.carbon.position_kg),
}


class Metrics:
    """A Prometheus collector. It counts cycles as they end, and reads every gauge when it is scraped."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet, self.registry = fleet, CollectorRegistry()
        self._cycles = Counter(
            "iesd_cycles", "Cycles, by source or `failed`", ["site", "source"], registry=self.registry
        )
        ProcessCollector(registry=self.registry)
        self.registry.register(self)

    def count(self, settings: Settings, outcome: Outcome | None) -> None:
        """Count a cycle. One without an outcome has failed."""
        self._cycles.labels(settings.name, outcome.decision.source if outcome else "failed").inc()

    def collect(self) -> Iterator[Metric]:
        runners = self._fleet.runners.values()
        yield GaugeMetricFamily(
            "iesd_refused_site_files", "Files that cannot be used", len(self._fleet.refused)
        )
        healthy = GaugeMetricFamily(
            "iesd_healthy", "1 if a cycle completed within two steps", labels=["site"]
        )
        for runner in runners:
            healthy.add_metric([runner.settings.name], runner.is_healthy())
        yield healthy
        yield from self._feeds_and_links()
        for name, (meaning, read) in GAUGES.items():
            gauge = GaugeMetricFamily(f"iesd_{name}", meaning, labels=["site"])
            for runner in runners:
                if runner.last and (value := read(runner, runner.last)) is not None:
                    gauge.add_metric([runner.settings.name], value)
            yield gauge

    def _feeds_and_links(self) -> Iterator[Metric]:
        labels = ["site", "feed"]
        is_ok = GaugeMetricFamily("iesd_feed_ok", "1 if its last reply was whole", labels=labels)
        until = GaugeMetricFamily(
            "iesd_feed_until_timestamp_seconds", "How far that reply reached", labels=labels
        )
        link_is_ok = GaugeMetricFamily(
            "iesd_link_ok", "1 if it answers and takes every point", labels=["site", "link"]
        )
        writes = CounterMetricFamily(
            "iesd_link_writes", "Writes to a point", labels=["site", "link", "point"]
        )
        for runner in self._fleet.runners.values():
            for fetched in runner.feeds.last:
                is_ok.add_metric([runner.settings.name, fetched.feed], not fetched.trouble)
                if fetched.until:
                    until.add_metric([runner.settings.name, fetched.feed], fetched.until)
            for name, link in runner.links.by_name.items():
                link_is_ok.add_metric([runner.settings.name, name], not link.troubles)
            for name, bus in runner.links.buses.items():
                for point, count in bus.write_counts.items():
                    writes.add_metric([runner.settings.name, name, point], count)
        yield from (is_ok, until, link_is_ok, writes)
