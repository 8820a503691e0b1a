"""`spinstop replay`, `analyse` and `export`."""

import json
import socket

import numpy as np
import pytest

from spinstop.service.cli import main
from spinstop.service.offline import batch
from spinstop.service.offline.recordings import merge_options
from support.files import noisy_scans, save_scans


@pytest.fixture
def spinstop(capsys):
    def call(*arguments, status=0):
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert (ended.value.code or 0) == status, printed.err
        return printed

    return call


@pytest.fixture
def results(spinstop):
    return lambda *arguments: [json.loads(line) for line in spinstop(*arguments, "--json").out.splitlines()]


@pytest.fixture
def line(tmp_path):
    return save_scans(tmp_path / "line.npz", noisy_scans(200, amplitude=0.4))


@pytest.fixture
def noise(tmp_path):
    return save_scans(tmp_path / "noise.npz", noisy_scans(20, amplitude=0))


def test_replay_stops_early_and_analyse_uses_all(results, line, noise):
    stopped, quiet = results("replay", line, noise)
    (whole,) = results("analyse", line)
    assert stopped["reason"] == whole["reason"] == "goal_met"
    assert stopped["transients"] < whole["transients"] == 200
    assert whole["lines"][0]["frequency_hz"] == pytest.approx(310, abs=5)
    assert (quiet["reason"], quiet["transients"], quiet["lines"]) == ("source_ended", 20, [])


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        (["--window=250:400", "--no-align"], "goal_met"),
        (["--window-ppm=5:8"], "goal_met"),
        (["--window=250:400", "--window=-900:-700", "--max-transients=64"], "max_transients"),
        (["--min-lines=2", "--set", "max_transients=64"], "max_transients"),
    ],
)
def test_flags_say_what_is_wanted(results, line, flags, reason):
    assert results("replay", line, *flags)[0]["reason"] == reason


@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("--window=5", "LO:HI"),
        ("--window=9000:9100", "line.npz: --window (windows_hz): "),
        ("--window=nan:1", "spinstop: --window (windows_hz): "),
        ("--precision=2", "spinstop: --precision: "),
        ("--goal=snr", "--target-snr: "),
        ("--set=min_line=2", "min_lines"),
        ("--dwell=-1", "--dwell (dwell_s): "),
        ("--kind=noesy", "kind"),
    ],
)
def test_a_bad_flag_gets_one_line(spinstop, line, flag, cause):
    printed = spinstop("replay", line, flag, status=2)
    (message,) = printed.err.splitlines()
    assert cause in message
    assert not printed.out


def test_replay_of_a_finished_average_points_to_analyse(spinstop, tmp_path):
    path = save_scans(tmp_path / "average.npz", noisy_scans(1, amplitude=30))
    assert "spinstop analyse" in spinstop("replay", path).out
    assert "Goal met" in spinstop("analyse", path).out


def test_flags_override_saved_settings_by_the_group():
    saved = {"goal": "snr", "target_snr": 9, "windows_hz": [[1, 2]], "min_lines": 2}
    options = merge_options(saved, {"precision": 0.1, "windows_ppm": [[3, 4]]})
    assert (options.goal, options.target_snr, options.windows_hz, options.min_lines) == (
        "precision",
        None,
        (),
        2,
    )


def test_transients_with_nan_are_set_aside_and_change_nothing_else(results, spinstop, tmp_path, line):
    spoiled = save_scans(tmp_path / "spoiled.npz", np.insert(noisy_scans(200, 0.4), [0, 5], np.nan, axis=0))
    clean, other = results("replay", line, spoiled)
    assert other == {**clean, "set_aside": 2}
    save_scans(spoiled, np.full((2, 64), np.inf + 0j))
    assert "NaN or infinity" in spinstop("analyse", spoiled, status=2).err


def test_a_bad_file_keeps_its_place_and_loses_no_other_result(spinstop, results, tmp_path, line, noise):
    bad = tmp_path / "bad.npz"
    bad.write_bytes(line.read_bytes()[:500])
    printed = spinstop("replay", line, bad, noise, "--json", status=2)
    first, failed, last = map(json.loads, printed.out.splitlines())
    assert [first, last] == results("replay", line, noise)
    assert failed["reason"] == "failed"
    assert printed.err == f"spinstop: {bad}: {failed['error']}\n"
    assert "truncated" in failed["error"]
    assert not spinstop("replay", bad, "--json", status=2).out


def test_without_a_spectrometer_frequency_there_is_no_ppm(spinstop, results, tmp_path):
    path = tmp_path / "fid.npy"
    np.save(path, noisy_scans(1, amplitude=30)[0])
    assert results("analyse", path, "--dwell=2e-4")[0]["lines"][0]["ppm"] is None
    assert "--spectrometer-mhz" in spinstop("analyse", path, "--dwell=2e-4", "--window-ppm=1:2", status=2).err
    (result,) = results("analyse", path, "--dwell=2e-4", "--spectrometer-mhz=10", "--carrier-ppm=4")
    assert result["lines"][0]["ppm"] == pytest.approx(35, abs=0.1)


def test_the_real_files_give_their_known_answers(results, data):
    def tallest(result):
        return max(result["lines"], key=lambda line: line["amplitude"] / max(line["width_hz"], 1))

    names = ("kea-phase-cycle", "kea-fid", "prospa-cpmg-text", "brain-7t", "kea-single-scans/2")
    cycle, single, decay, brain, drifting = results("analyse", *(data / name for name in names))
    metabolites = {"lines": [line for line in brain["lines"] if line["ppm"] < 4.2]}
    assert tallest(metabolites)["ppm"] == pytest.approx(2.0, abs=0.03)
    assert -123 < tallest(drifting)["frequency_hz"] < -78
    assert tallest(cycle)["frequency_hz"] == pytest.approx(-6879, abs=49)  # One point of its spectrum.
    assert tallest(single)["frequency_hz"] == pytest.approx(40, abs=1)
    assert 68e-6 < decay["t2_s"] < 68e-3


def test_reports_go_to_a_file_or_a_folder_and_overwrite_no_data(spinstop, tmp_path, line, noise):
    assert "Goal met" in spinstop("analyse", line, "--report", tmp_path / "one.html").out
    assert "line.npz" in (tmp_path / "one.html").read_text(encoding="utf-8")
    (numbered := tmp_path / "gin" / "42").mkdir(parents=True)
    stock = save_scans(numbered / "data.npz", noisy_scans(8))
    assert " of 200 transients." in spinstop("replay", line, stock, "--report", tmp_path / "all").out
    assert sorted(path.name for path in (tmp_path / "all").iterdir()) == ["gin-42-data.html", "line.html"]
    assert "overwrite" in spinstop("replay", line, "--report", noise, status=2).err


@pytest.mark.process
def test_processes_give_the_serial_results(spinstop, tmp_path, line, noise):
    arguments = ("replay", line, tmp_path / "missing", noise, "--json")
    assert spinstop(*arguments, "--jobs=2", status=2) == spinstop(*arguments, status=2)


@pytest.mark.process
def test_a_dask_cluster_gives_the_serial_results(spinstop, tmp_path, line, noise):
    distributed = pytest.importorskip("distributed")
    arguments = ("replay", line, tmp_path / "missing", noise, line, "--json")
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        local_directory=tmp_path,
    ) as cluster:
        on_cluster = spinstop(*arguments, "--scheduler", cluster.scheduler_address, status=2)
    assert on_cluster.out == spinstop(*arguments, status=2).out


def test_a_scheduler_that_does_not_answer_gets_one_line(spinstop, line, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(batch, "_CONNECT_TIMEOUT_S", 0.3)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        assert "no dask scheduler answers" in spinstop("replay", line, "--scheduler", address, status=2).err


def test_a_live_run_and_the_replay_of_its_export_agree(spinstop, results, tmp_path, rig):
    settings = {"sample": "halbach", "seed": 1, "repetition_s": 0.01, "windows_hz": [[0, 900]]}
    run = rig.wait(rig.start_run(instrument="simulator", label="=1+1", block_size=12, **settings))
    url = f"--url={rig.url}"
    path = spinstop("export", run["id"], url, "-o", tmp_path).out.strip()
    spinstop("export", run["id"], url, "-o", tmp_path / "lines.csv")
    spinstop("export", run["id"], url, "-o", tmp_path / "run.zip")
    assert "format" in spinstop("export", run["id"], url, "--format=xlsx", status=2).err
    assert path == str(tmp_path / f"spinstop-1-1-{run['id']}.npz")
    (replayed,) = results("replay", path)
    assert replayed["reason"] == run["reason"] == "goal_met"
    assert replayed["goal_met_at"] == run["goal_met_at"]
    assert replayed["block"] * 12 == replayed["transients"]
    assert ",'=1+1,goal_met," in (tmp_path / "lines.csv").read_text()
    assert results("analyse", tmp_path / "run.zip")[0]["transients"] == run["transients"]
