"""CPMG in a field gradient so strong that the pulses select a slice, by the Bloch equations."""

from functools import cache

import numpy as np
from scipy.spatial.transform import Rotation

from support.bottle import acquisition

PULSE_S, SPACING_S = 10e-6, 200e-6
STRAY_FIELD = acquisition(300, 16, SPACING_S, SPACING_S, 20, dwell=2e-6)


@cache
def stray_field_train(t2_s, t1_s):
    """[echoes, points] after the two steps of the phase cycle. The tallest point is 1."""
    spins = 20_001  # Neighbours must not part by a whole turn within the train, or false echoes appear.
    offsets = np.linspace(-3, 3, spins) * np.pi / PULSE_S
    free_s, turned = (SPACING_S - PULSE_S) / 2, np.zeros(spins)

    def pulse(x, y):
        return Rotation.from_rotvec(np.column_stack([turned + x, turned + y, offsets * PULSE_S])).as_matrix()

    def precess(transverse, z, seconds):
        """The relaxation of the pulse's own time is put in here too."""
        turn = np.exp(1j * offsets * seconds)
        return transverse * turn * np.exp(-SPACING_S / 2 / t2_s), z * np.exp(-SPACING_S / 2 / t1_s)

    x, y, _ = pulse(0, np.pi / 2)[..., 2].T
    state, refocus, tops = precess(x + 1j * y, turned, free_s - 2 * PULSE_S / np.pi), pulse(np.pi, 0), []
    for _ in range(STRAY_FIELD.shape[0]):
        x, y, z = np.einsum("sij,js->is", refocus, [state[0].real, state[0].imag, state[1]])
        state = precess(x + 1j * y, z, free_s)
        tops.append(state[0])
        state = precess(*state, free_s)
    times = (np.arange(STRAY_FIELD.points) - STRAY_FIELD.points // 2) * STRAY_FIELD.dwell_s
    echoes = np.array(tops) @ np.exp(1j * np.outer(offsets, times))
    return echoes / np.abs(echoes).max()
