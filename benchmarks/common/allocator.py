"""How the C library treats freed memory, in the processes that are ours."""

from __future__ import annotations

import ctypes
import sys

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # mallopt's names, in glibc's malloc.h
_MB = 2**20


def keep_freed_memory() -> None:
    """Have glibc reuse freed arrays, where it would hand their pages back and fault them in again.

    Those faults can take a quarter of a score's time. It is for a process of our own, and no
    library call does it to its caller's.
    """
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_MMAP_THRESHOLD, 32 * _MB)  # the most that it accepts
        mallopt(_TRIM_THRESHOLD, 256 * _MB)
