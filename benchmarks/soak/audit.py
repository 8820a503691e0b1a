"""Compares the store with what the consoles played, and each run's verdicts with the replay of its export."""

import json
from collections import Counter
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from benchmarks.soak.lab import SAMPLE, Lab
from spinstop.drivers.formats import Recording, read_recording
from spinstop.service import Client
from spinstop.service.models import Run
from spinstop.service.offline.recordings import replay_recording
from spinstop.simulator.presets import preset
from tests.support.daemon import wait_for


def audit(lab: Lab) -> tuple[dict[str, Any], list[str]]:
    """Ends the soak. Gives its figures, and a sentence for each thing that is wrong."""
    with Client(lab.daemon.url) as client:
        findings = _wind_down(lab, client)
        runs = client.list(limit=100_000)
        attempts: dict[str, list[int]] = {name: [] for name in lab.consoles}
        verdicts = 0
        for run in (run for run in runs if run.transients):
            recording = read_recording(client.export(run, "npz", lab.daemon.folder / "audit.npz"))
            lengths = _attempts(run, recording)
            if lengths is None or len(recording.transients) != run.transients:
                findings.append(f"Run {run.id} does not hold the console's scans, in order and once each.")
            elif not run.parent:
                attempts[run.instrument] += lengths
            live = client.verdicts(run)
            verdicts += len(live)
            if live and not _replays_alike(run, recording, live):
                findings.append(f"The verdicts of run {run.id} differ from its replay's.")
    for name, console in lab.consoles.items():
        console.kill()
        played = [json.loads(line)["scans"] for line in console.process.stdout]
        # The stream numbers a run's scans right through, so only its total can be compared.
        if name == "stream" and sum(played) != sum(attempts[name]):
            findings.append(
                f"The stream played {sum(played):,} scans, and {sum(attempts[name]):,} are stored."
            )
        if name == "kea2" and (ours := Counter(attempts[name])) != (theirs := Counter(filter(None, played))):
            findings.append(
                f"Kea2 attempts played but not stored: {theirs - ours}; and the reverse: {ours - theirs}."
            )
    if "Traceback" in lab.daemon.log():
        findings.append("The daemon's log has a traceback.")
    figures = {
        "Runs": dict(Counter(run.reason for run in runs)),
        "Changes of settings": sum(len(run.changes) for run in runs if not run.parent),
        "Runs rejoined after a kill": lab.daemon.log().count("so the run goes on"),
        "Runs given held scans": lab.daemon.log().count("Held transients were collected"),
        "Scans": {name: sum(lengths) for name, lengths in attempts.items()},
        "Verdicts": verdicts,
    }
    return figures, findings


def _wind_down(lab: Lab, client: Client) -> list[str]:
    """Lets the runs under way end by themselves, and then sees that the consoles have stopped."""
    for name, link in lab.links.items():
        link.cuts_left = 0
        client.clear_queue(name)
    wait_for(lambda: not client.health().active_runs, timeout=600, pause=0.5)
    findings = []
    for name in lab.consoles:
        try:
            wait_for(partial(_is_idle, client, name), timeout=20)
        except AssertionError:
            findings.append(f"The {name} was left running.")
        client.wait(client.start(name, count=8))  # It collects what a last failure has left.
    return findings


def _is_idle(client: Client, name: str) -> bool:
    return any(each.name == name and each.detail.endswith("idle") for each in client.instruments())


def _attempts(run: Run, recording: Recording) -> list[int] | None:
    """The lengths of the stretches that count up from the sample's scan 0. None if any scan is wrong."""
    source, scans = preset(SAMPLE).source(1), recording.transients
    starts = [place for place, scan in enumerate(scans) if np.allclose(scan, source(0), atol=1e-4)]
    stretches = list(pairwise([*starts, len(scans)]))
    if starts[:1] != [0] or (run.instrument == "stream" and len(starts) > 1):
        return None
    for first, end in stretches:
        if not np.allclose(scans[first:end], [source(number) for number in range(end - first)], atol=1e-4):
            return None
    return [end - first for first, end in stretches]


def _replays_alike(run: Run, recording: Recording, live: list[Any]) -> bool:
    """Scans that were collected after a run had ended are stored, but are not judged."""
    judged = replace(recording, transients=recording.transients[: None if run.stop else run.analysed])
    return replay_recording(run.id, judged, {}, history=True).history == live
