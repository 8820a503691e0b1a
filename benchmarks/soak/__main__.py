"""A Kea2 and a stream, each with a queue, under random faults of every kind. All is on loopback.

    python -m benchmarks.soak [--faults 500] [--seed 1]

The seed fixes the faults, their order and the runs' settings. When each strikes is up to the clock. At the
end every scan is compared with what the consoles played, and every verdict with a replay. It needs Linux and
the extra `test`. The exit status is 1 if the audit finds anything.
"""

import argparse
import random
import sys
import time
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.soak.audit import audit
from benchmarks.soak.faults import FAULTS, USER_ACTIONS, keep_busy
from benchmarks.soak.lab import open_lab


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--faults", type=int, default=500)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="work in this new folder, and leave it")
    flags = parser.parse_args()
    chance, began = random.Random(flags.seed), time.monotonic()
    shares = [fault for fault, share in FAULTS.items() for _ in range(share)]
    plan = [shares[index * len(shares) // flags.faults] for index in range(flags.faults)]
    chance.shuffle(plan)
    with TemporaryDirectory() as folder, open_lab(flags.keep or Path(folder)) as lab:
        for number, fault in enumerate(plan, 1):
            dice = random.Random(chance.random())
            keep_busy(lab, dice)
            time.sleep(dice.uniform(0, 0.4))
            if dice.random() < 0.4:
                dice.choice(USER_ACTIONS)(lab, dice)
            print(f"{number} {fault.__name__}", file=sys.stderr, flush=True)
            fault(lab, dice)
        figures, findings = audit(lab)
    kinds = Counter(fault.__name__.replace("_", " ") for fault in plan)
    print(f"{len(plan)} faults in {(time.monotonic() - began) / 60:.0f} min: {dict(kinds.most_common())}")
    print(*(f"{name}: {value}" for name, value in figures.items()), sep="\n")
    print(*findings or ["The audit found nothing."], sep="\n")
    sys.exit(bool(findings))


if __name__ == "__main__":
    main()
