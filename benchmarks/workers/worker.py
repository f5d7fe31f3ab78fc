"""The process for one run of a comparison: `python -m benchmarks.workers.worker FOLDER`.

It tells its parent what it is doing in JSON lines on standard output, and ends if the parent does.
Whatever the method prints goes to standard error, which is the run's log.
"""

from __future__ import annotations

import json
import os
import sys
import threading
import time
import traceback
from typing import Any


def _end_with_parent(descriptor: int) -> None:
    os.read(descriptor, 1)  # the parent never writes, so this returns when its end closes
    os._exit(1)


def main(folder: str) -> int:
    channel = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)
    threading.Thread(target=_end_with_parent, args=(os.dup(0),), daemon=True).start()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    last: dict[str, Any] = {"stage": None, "time": 0.0}

    def show(stage: str, share: float | None) -> None:
        if stage != last["stage"] or time.monotonic() - last["time"] > 0.2:
            last.update(stage=stage, time=time.monotonic())
            print(json.dumps({"stage": stage, "share": share}), file=channel)

    # Imported late, so that the parent's end is noticed during the seconds that torch takes.
    from benchmarks.runs.folder import RunFolder, locked
    from benchmarks.runs.methods import MethodError, describe
    from benchmarks.workers.training import carry_out

    run = RunFolder(folder)
    try:
        with locked(run.path):
            carry_out(run, show)
    except Exception as error:
        traceback.print_exc()
        message = str(error) if isinstance(error, MethodError) else describe(error)
        print(json.dumps({"error": message}), file=channel)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
