"""`main.py WORKER FILE ARGUMENTS` leaves the worker's answer in the working folder. ARGUMENTS is JSON."""

import json
import os
import pickle
import resource
import signal
import sys
from contextlib import suppress
from importlib import import_module
from pathlib import Path


def main(worker: str, path: str, arguments: str) -> None:
    with suppress(ValueError, OSError):  # not every system lets these be set
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        resource.setrlimit(resource.RLIMIT_DATA, (memory * 3 // 4, memory * 3 // 4))
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.alarm(60 + os.path.getsize(path) // 1_000_000)
    try:
        answer = import_module(worker).read(path, *json.loads(arguments))
    except (ImportError, OSError) as error:
        answer = {"error": f"The reader could not run ({error}). Check the installation and the disk space."}
    Path("answer.pickle").write_bytes(pickle.dumps(answer))


if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).parent))
    main(*sys.argv[1:])
