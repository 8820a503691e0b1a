"""Blocks of scans as each vendor's software saves them in a folder."""

import numpy as np

from support.files import bruker_folder, prospa_folder, varian_folder

# Bruker and Varian store whole numbers, so the scans are given in units that make rounding harmless.
COUNTS = 1000


def save_block(vendor, folder, scans, dwell_s=2e-4, **more):
    """Saves `scans` [n, points], which are in spinstop's sign, as one experiment of n scans."""
    total, count = np.sum(scans, axis=0, dtype=complex), len(scans)
    folder.parent.mkdir(parents=True, exist_ok=True)
    if vendor == "bruker":
        return bruker_folder(folder, total / 2.0 ** more.get("NC", 0), NS=count, SW_h=1 / dwell_s, **more)
    if vendor == "varian":
        return varian_folder(folder, total.conj(), scans=count, sw=[1 / dwell_s], **more)
    parameters = {"nrScans": count, "dwellTime": 1e6 * dwell_s, "accumulate": '"yes"', **more}
    return prospa_folder(folder, total.conj() / count, **parameters)
