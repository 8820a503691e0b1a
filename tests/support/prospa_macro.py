"""Runs spinstop.mac itself, turned line by line into Python, in a model of Prospa and KeaExpert.

This checks the macro's logic and its files. That Prospa reads its syntax the same way, only Prospa can show.
"""

import re
import sys
import time
from contextlib import suppress
from importlib.resources import files
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from spinstop.drivers.formats.prospa import encode_binary

SOURCE = files("spinstop.drivers.kea2").joinpath("spinstop.mac").read_text("ascii")


class Aborted(BaseException):
    """The command `abort`, or the Abort button: the experiment ends at once."""


def _expression(text):
    parts = re.split(r'("[^"]*")', text)
    for n, part in enumerate(parts):
        if n % 2:
            parts[n] = "f" + re.sub(r"\$([^$,]+)(?:,([^$]+))?\$", r"{\1:\2}", part)
        else:
            part = re.sub(r"(spinstop)?:(?=\w+\()", "", part)
            parts[n] = part.replace("->", ".").replace("&", " and ").replace("|", " or ")
    return "".join(parts)


def _python(source):
    depth = 0
    for line in map(str.strip, source.splitlines()):
        if not line or line.startswith("#"):
            continue
        word, _, rest = line.partition("(")
        name, _, arguments = rest[:-1].partition(",")
        shift, code, opens = {
            "procedure": (0, f"def {name}({arguments}):", 1),
            "endproc": (0, f"return ({_expression(rest)}", -1),
            "if": (0, f"if ({_expression(rest)}:", 1),
            "elseif": (-1, f"elif ({_expression(rest)}:", 1),
            "while": (0, f"while ({_expression(rest)}:", 1),
            "else": (-1, "else:", 1),
            "try": (0, "try:", 1),
            "catch": (-1, "except Exception:", 1),
            "endif": (-1, "pass", 0),
            "endwhile": (-1, "pass", 0),
            "endtry": (-1, "pass", 0),
        }.get(word, (0, _expression(line), 0))
        yield "    " * (depth + shift) + code
        depth += shift + opens
    assert depth == 0


def _as_dict(lines):
    return dict(line.split(" = ") for line in lines)


def _as_list(parameters):
    return [f"{name} = {value}" for name, value in parameters.items()]


def _raise(error):
    raise error


def write_experiment(folder, loop, program=None):
    """An experiment's NAME.mac, as far as spinstop reads it. `loop` holds the lines of its scan loop."""
    folder.mkdir(parents=True, exist_ok=True)
    lines = [f'pp_name = "{program or folder.name}.p"', "for(scan = 0 to nrScans-1)", *loop, "next(scan)"]
    (folder / f"{folder.name}.mac").write_text("\r\n".join(lines))
    return folder


class KeaExpert:
    """How KeaExpert loads and starts an experiment. `run` is given the parameters that are really used."""

    def __init__(self):
        self.experiments = {}
        """Each name with its folder, its default parameters, and the names that have no control."""
        self.common, self.controls, self.run = {}, {}, None
        self.key_held, self.while_loading = False, lambda: None
        self.exptRunning = 0
        self.data = SimpleNamespace(useCommonPar="yes", connected=1, curExpt=None)
        self.view = SimpleNamespace(wn=1, exptModeCtrl=SimpleNamespace(text="history"))

    def load(self, name, settings):
        """With a file missing or a key held down it returns normally, and the last experiment stays."""
        self.while_loading()
        if self.key_held or name not in self.experiments:
            return
        folder, defaults, hidden = self.experiments[name]
        values = self._with_common(defaults) | _as_dict(settings)
        self.controls = {name: values[name] for name in defaults if name not in hidden}
        self.data.curExpt = SimpleNamespace(protocol=name, ppPath=str(folder), defaultPar=defaults)

    def runExperiment(self):
        """If this raises, KeaExpert stays busy until somebody cleans up."""
        self.exptRunning = 1
        with suppress(Aborted):
            self.run(self._with_common(self.data.curExpt.defaultPar | self.controls))
        self.cleanupAfterExpt()

    def cleanupAfterExpt(self):
        self.exptRunning = 0

    def _with_common(self, parameters):
        common = self.common if self.data.useCommonPar == "yes" else {}
        return {name: common.get(name, value) for name, value in parameters.items()}


class Prospa:
    """The commands that the macro may use, as the vendor's help and source describe them."""

    def __init__(self, home):
        self.folder, self.messages, self.clock_s, self.full = home, [], 0.0, False
        self.window, self.expert = {}, KeaExpert()
        self.pulsed = []
        """The parameters of each scan that has been made."""
        expert = self.expert

        class Word(str):
            """Calling a string calls the macro of that name."""

            def __call__(self, settings):
                expert.load(str(self), settings)

        self.names = names = {
            "__builtins__": {"Exception": Exception},
            "abort": lambda text: (self.messages.append(text), _raise(Aborted())),
            "assign": lambda name, value, scope: names.update({name: value}),
            "assignlock": lambda name, value, scope: self.window.update({name: value}),
            "cd": self._cd,
            "eval": float,
            "gData": expert.data,
            "gExpt": expert,
            "gParam": SimpleNamespace(firstParameterCtrl=1, lastParameterCtrl=99),
            "gView": expert.view,
            "getctrlvalues": lambda *_: _as_list(expert.controls),
            "getcwd": lambda: str(self.folder),
            "getlistvalue": lambda lines, name: _as_dict(lines)[name],
            "isfile": lambda name: self._path(name).is_file(),
            "isvar": lambda name: name in names,
            "lasterror": lambda: SimpleNamespace(description=str(sys.exception())),
            "list": _as_list,
            "load": lambda name: [Word(line) for line in self._path(name).read_text().splitlines()],
            "mergelists": lambda first, second: _as_list(_as_dict(second) | _as_dict(first)),
            "movefile": lambda old, new: self._status(self._path(old).replace, self._path(new)),
            "pause": self._pause,
            "pr": self.messages.append,
            "rmfile": lambda name: self._status(self._path(name).unlink),
            "round": round,
            "save": self._save,
            "size": lambda value: np.shape(value)[-1],
            "throw": lambda text: _raise(RuntimeError(text)),
            "time": lambda: self.clock_s,
        }
        exec("\n".join(_python(SOURCE)), names)

    def send(self, command):
        """As WM_COPYDATA. An error that nobody catches is printed."""
        try:
            eval(_expression(command), self.names)
        except Exception as error:
            self.messages.append(repr(error))

    def scan_loop(self, line, parameters, turns, scan_of, unit=16384, before=None, late=None):
        """An experiment with `line` where its data have just been read. Gives the number of scans.

        With `late` it is of the older generation: it filters `data`, only then sets `check`, and runs `late`.
        """
        home, local = self.folder, {"pcList": np.zeros((2, len(turns))), "guipar": _as_list(parameters)}
        for scan in range(-int(parameters.get("dummies", 0)), int(parameters["nrScans"])):
            before(scan) if before else time.sleep(0.002)
            if late is None:
                local["check"] = "continue"
            self.pulsed.append(parameters)
            local |= {"data": scan_of(scan), "pAcq": unit * turns[scan % len(turns)], "scan": scan}
            exec(_expression(line), self.names, local)
            if late is not None:
                local |= {"data": 0.5 * local["data"], "check": "continue"}
                exec(_expression(late), self.names, local)
            assert self.folder == home
            if local["check"] == "finish":
                break
        return scan + 1

    def _path(self, name):
        return self.folder / name.replace("\\", "/")

    def _cd(self, name):
        """In a macro it never raises."""
        if not (path := self._path(name)).is_dir():
            return 0
        self.folder = Path(path)
        return 1

    def _pause(self, seconds):
        time.sleep(seconds)
        self.clock_s += seconds

    def _save(self, name, value):
        if self.full:
            raise OSError("the disk is full")
        text = isinstance(value, list)
        self._path(name).write_bytes("\r\n".join([*value, ""]).encode() if text else encode_binary(value))

    @staticmethod
    def _status(action, *arguments):
        try:
            action(*arguments)
        except OSError:
            return "error"
        return "ok"
