"""Runs `spinstop serve`, or a script, with the noise that the variable TEST_SEED chooses.

Start it as `python -P seeded.py serve ...` or `python -P seeded.py SCRIPT ...`.
"""

import os
import random
import runpy
import secrets
import sys
from pathlib import Path
from types import SimpleNamespace


def serve(seed):
    """Every run that names no seed gets this one, whether the page, a command or a script starts it."""
    from spinstop.service.cli import main
    from spinstop.service.startup import long_lived_imports

    with long_lived_imports():
        from spinstop.service.controller import controller

    assert controller.secrets is secrets
    controller.secrets = SimpleNamespace(randbits=lambda _: seed)
    main()


def run_script(seed):
    """This seeds `random`, and the generators of numpy, which take their entropy from `secrets`."""
    random.seed(seed)
    secrets.randbits = random.getrandbits
    del sys.argv[0]
    sys.path.insert(0, str(Path(sys.argv[0]).resolve().parent))
    runpy.run_path(sys.argv[0], run_name="__main__")


if __name__ == "__main__":
    (serve if sys.argv[1] == "serve" else run_script)(int(os.environ["TEST_SEED"]))
