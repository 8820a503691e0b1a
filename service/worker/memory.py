"""Keeps the worker's memory small while it analyses very long transients."""

import ctypes
import platform

LONG_TRANSIENT = 1 << 18
"""From so many values on, the gaps between freed arrays can add a quarter of a gigabyte to the worker."""

# The parameters of mallopt(3), with the sizes above which glibc returns memory to the system.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_LIMITS = {_M_MMAP_THRESHOLD: 9 << 20, _M_TRIM_THRESHOLD: 18 << 20}


def return_large_arrays() -> None:
    """Has glibc give each large array back to the system as soon as it is freed, from now on.

    Left alone, it keeps arrays of up to 32 MB for reuse, which is quicker. Other C libraries are not touched.
    """
    if platform.libc_ver()[0] == "glibc":
        for parameter, size in _LIMITS.items():
            ctypes.CDLL(None).mallopt(parameter, size)
