"""`spinstop plan`: the echo spacing that measures given compounds soonest."""

import sys
from contextlib import nullcontext
from html import escape
from math import sqrt
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console

from spinstop.processing.cpmg.compounds import spin_system
from spinstop.processing.cpmg.models import SpinSystem
from spinstop.processing.cpmg.plan import Plan, Question, make_plan
from spinstop.processing.rule.wording import duration
from spinstop.service.cli.cpmg_files import read_cpmg, read_spin_system
from spinstop.service.cli.errors import CommandError, plain
from spinstop.service.cli.show import print_table, terminal

_PROTON_MHZ_PER_MT = 0.042577478
_BAR = 20
_DEFAULTS = {
    "spectrometer_mhz": 2.15,
    "echoes": 256,
    "first_echo_s": 0.016,
    "echo_snr": 100.0,
    "singlet_t2_s": 1.5,
    "t2_s": 1.5,
    "mole_fraction": 0.05,
}


def _flag(name: str, metavar: str, text: str, default: str | None = None) -> Any:
    shown = f" [default: {_DEFAULTS[default]:g}]" if default else ""
    return typer.Option(name, metavar=metavar, help=text + shown)


def plan(
    compounds: Annotated[
        list[str] | None, _flag("--compound", "NAME", "A compound to measure. Repeatable. [default: ethanol]")
    ] = None,
    files: Annotated[
        list[Path] | None, _flag("--spin-system", "FILE", "The same, described in a file. Repeatable.")
    ] = None,
    pilot: Annotated[
        Path | None, _flag("--pilot", "PATH", "A short run, from which to take all that no flag gives.")
    ] = None,
    precision: Annotated[float, _flag("--precision", "FRACTION", "The standard error to reach.")] = 0.02,
    mhz: Annotated[
        float | None, _flag("--spectrometer-mhz", "MHZ", "The proton frequency.", "spectrometer_mhz")
    ] = None,
    field_mt: Annotated[float | None, _flag("--field-mt", "MT", "The field, in place of that.")] = None,
    mole_fraction: Annotated[
        float | None, _flag("--mole-fraction", "FRACTION", "Expected of each compound.", "mole_fraction")
    ] = None,
    t2_s: Annotated[float | None, _flag("--t2", "SECONDS", "Expected of all protons.", "t2_s")] = None,
    echo_snr: Annotated[
        float | None, _flag("--echo-snr", "RATIO", "Of the first echo's top in one transient.", "echo_snr")
    ] = None,
    echoes: Annotated[int | None, _flag("--echoes", "N", "The most echoes in a train.", "echoes")] = None,
    first_echo_s: Annotated[
        float | None, _flag("--first-echo", "SECONDS", "The time of the first echo.", "first_echo_s")
    ] = None,
    repetition_s: Annotated[
        float | None,
        _flag("--repetition", "SECONDS", "From one transient to the next. By default the plan chooses it."),
    ] = None,
    water_decay: Annotated[
        str, _flag("--water-decay", "single|any", "What the run will assume of the water.")
    ] = "single",
    water_t1_s: Annotated[
        float | None, _flag("--water-t1", "SECONDS", "With --compound-t1, this allows a shorter wait.")
    ] = None,
    compound_t1_s: Annotated[
        float | None, _flag("--compound-t1", "SECONDS", "The T1 of the compounds.")
    ] = None,
    spacings: Annotated[str, _flag("--spacings", "LO:HI", "The echo spacings to try, in s.")] = "0.02:0.2",
    plot: Annotated[Path | None, _flag("--plot", "FILE.html", "Write a page with the plot.")] = None,
    json: Annotated[bool, typer.Option("--json", help="The plan as one line of JSON.")] = False,
) -> None:
    """Choose the echo spacing and the repetition time of a CPMG experiment, for the quickest concentration.

    The time is only as good as the signal-to-noise ratio that it is given: use --pilot where you can.
    """
    if plot is not None and plot.suffix.lower() not in (".html", ".htm"):
        raise CommandError(f"--plot writes a web page: give a name that ends in .html, not '{plot}'")
    if field_mt is not None:
        if mhz is not None:
            raise CommandError("give --spectrometer-mhz or --field-mt, not both")
        mhz = field_mt * _PROTON_MHZ_PER_MT
    given = {
        "spectrometer_mhz": mhz,
        "echoes": echoes,
        "first_echo_s": first_echo_s,
        "repetition_s": repetition_s,
        "echo_snr": echo_snr,
        "singlet_t2_s": t2_s,
        "t2_s": t2_s,
        "mole_fraction": mole_fraction,
        "precision": precision,
        "water_decay": water_decay,
        "water_t1_s": water_t1_s,
        "compound_t1_s": compound_t1_s,
        "spacings_s": _range(spacings),
    }
    with terminal(stderr=True).status("Simulating") if sys.stderr.isatty() else nullcontext():
        question = _question(_systems(compounds or [], files or []), _known(given), pilot)
        result = make_plan(question)
    if plot is not None:
        _write_plot(plot, question, result)
    if json:
        sys.stdout.buffer.write(result.model_dump_json().encode() + b"\n")
    else:
        _print_plan(terminal(), question, result)


def _known(values: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _range(text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.split(":"))
    except ValueError:
        raise CommandError(f"--spacings takes seconds as LO:HI, such as 0.02:0.2, not '{text}'") from None
    return low, high


def _systems(names: list[str], files: list[Path]) -> list[SpinSystem]:
    """A file's system replaces a built-in one of its name."""
    own = {system.name.casefold(): system for system in map(read_spin_system, files)}
    named = [spin_system(name) for name in names if name.strip().casefold() not in own]
    systems = {system.name.casefold(): system for system in named} | own
    return list(systems.values()) or [spin_system("ethanol")]


def _question(systems: list[SpinSystem], given: dict[str, Any], pilot: Path | None) -> Question:
    """Flags come before the pilot, and the pilot before the defaults."""
    measured, found = _measure(pilot, systems) if pilot else ({}, {})
    compounds = []
    for system in systems:
        own = _DEFAULTS | found.get(system.name, {}) | given
        compounds.append({"system": system, "mole_fraction": own["mole_fraction"], "t2_s": own["t2_s"]})
    values = _DEFAULTS | measured | given | {"compounds": compounds}
    return Question.model_validate({name: values[name] for name in Question.model_fields if name in values})


def _measure(path: Path, systems: list[SpinSystem]) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    """What a run shows of the instrument, and of each compound that it detects."""
    from spinstop.service.offline.recordings import analyse_recording

    recording = read_cpmg(path)
    options = {"goal": "gap", "compounds": (), "spin_systems": systems}
    run = analyse_recording(path.name, recording, options)
    result, acquisition = run.result, recording.acquisition
    if result.singlet_amplitude is None:
        raise CommandError(f"{path}: no echo stands over the noise")
    signal = result.singlet_amplitude + sum(each.amplitude or 0 for each in result.compounds)
    # A point of the J-spectrum holds the noise of half of the echoes, averaged over the transients.
    noise = run.view()["noise"][0] * sqrt(2 * (result.transients - result.rejected) / acquisition.shape[0])
    instrument = {
        "spectrometer_mhz": acquisition.spectrometer_mhz,
        "echoes": acquisition.shape[0],
        "first_echo_s": acquisition.first_echo_s,
        "echo_snr": signal / noise,
        "singlet_t2_s": result.decays[0].t2_s,
    }
    return instrument, {c.name: {"mole_fraction": c.mole_fraction, "t2_s": c.t2_s} for c in result.compounds}


def _headline(question: Question, result: Plan) -> str:
    best = result.best
    return (
        f"Best echo spacing: {1e3 * best.echo_spacing_s:g} ms, with {best.echoes:,} echoes and a "
        f"repetition time of {best.repetition_s:g} s. "
        f"{100 * question.precision:g} % takes {best.transients:,} transients ({duration(best.time_s)})."
    )


def _print_plan(console: Console, question: Question, result: Plan) -> None:
    """Prints the answer, and then each spacing with a bar whose length is its speed."""
    console.print(_headline(question, result), style="bold")
    sample = "; ".join(
        f"{each.system.name} {100 * each.mole_fraction:.3g} % with T2 {each.t2_s:.2g} s"
        for each in question.compounds
    )
    water = (
        "has one T2"
        if question.water_decay == "single"
        else "may decay in any way (run with --water-decay any)"
    )
    recovery = "T1 is taken to be near T2" if question.water_t1_s is None else "Give the run the same T1s"
    console.print(
        plain(
            f"That is for mole fractions of {sample}; at {question.spectrometer_mhz:.4g} MHz, with an "
            f"echo S/N of {question.echo_snr:.3g}. The water {water}. {recovery}."
        )
    )
    for warning in result.warnings:
        console.print(f"Warning: {warning}", style="yellow")
    rows = [
        (
            f"{1e3 * choice.echo_spacing_s:g}",
            f"{choice.echoes:,}",
            f"{choice.repetition_s:g}",
            f"{choice.transients:,}",
            duration(choice.time_s),
            f"{100 * choice.folded:.0f}",
            "#" * round(_BAR * result.best.time_s / choice.time_s) + " best" * (choice is result.best),
        )
        for choice in result.choices
    ]
    headings = ("Spacing (ms)", "Echoes", "Repetition (s)", "Transients", "Time", "Folded (%)", "<Speed")
    print_table(console, headings, rows)


def _write_plot(path: Path, question: Question, result: Plan) -> None:
    from plotly.subplots import make_subplots

    figure = make_subplots(rows=2, cols=1, shared_xaxes=True, row_heights=[0.7, 0.3], vertical_spacing=0.04)
    ms = [1e3 * choice.echo_spacing_s for choice in result.choices]
    for name in result.best.errors:
        errors = [100 * choice.errors[name] for choice in result.choices]
        figure.add_scatter(x=ms, y=errors, name=escape(name), mode="lines+markers", row=1, col=1)
    folded = [100 * choice.folded for choice in result.choices]
    figure.add_scatter(x=ms, y=folded, name="folded", line_color="grey", showlegend=False, row=2, col=1)
    figure.add_vline(1e3 * result.best.echo_spacing_s, line_dash="dash")
    figure.update_yaxes(title="Error · √transients (% of the value)", type="log", row=1, col=1)
    figure.update_yaxes(title="Signal folded (%)", rangemode="tozero", row=2, col=1)
    figure.update_xaxes(title="Echo spacing (ms)", row=2, col=1)
    figure.update_layout(title=_headline(question, result), template="plotly_white", showlegend=True)
    figure.write_html(path, config={"displaylogo": False})
