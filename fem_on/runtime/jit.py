"""Compilation of UFL forms, safe against interruption and against other jobs.

FFCx marks a compile in progress by a bare .c file, and cannot tell one that runs from one that was
killed. We compile in a folder of our own under a lock, where any such file must be left over.
"""

import logging
import os
import shlex
import shutil
import signal
import sys
import sysconfig
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from cffi import VerificationError

from fem_on.errors import FemOnError
from fem_on.runtime import locks
from fem_on.runtime.parallel import on_root
from fem_on.runtime.stack import MPI, dolfinx


def compile_form(form: Any) -> Any:
    """Like `dolfinx.fem.form`; collective over the form's mesh."""
    on_root(form.ufl_domains()[0].ufl_cargo().comm, lambda: _fill_cache(form))
    return dolfinx.fem.form(form, jit_options=_options())


def compile_unbound(form: Any, comm: Any) -> Any:
    """Like `dolfinx.fem.compile_form`, for a form that belongs to no mesh; collective over `comm`."""
    on_root(comm, lambda: _fill_cache(form))
    return dolfinx.fem.compile_form(comm, form, {"scalar_type": np.float64}, _options())


def _options() -> dict[str, Any]:
    # The timeout serves nodes that do not share rank 0's cache, whose ranks wait for one another.
    return {"cache_dir": dolfinx.jit.get_options()["cache_dir"] / "fem_on", "timeout": 300}


def _fill_cache(source: Any) -> None:
    options = _options()
    cache = options["cache_dir"]
    try:
        cache.mkdir(parents=True, exist_ok=True)
        with (cache / "lock").open("ab") as lock:
            locks.acquire(lock, wait=True)
            names = set(os.listdir(cache))
            for name in names:
                if name.endswith(".c") and f"{name}.cached" not in names:
                    _forget(cache / name)
            try:
                _compile(source, options)
            except ImportError as error:  # a library damaged by a crash or a full disk
                if not error.path or Path(error.path).parent != cache:
                    raise
                _forget(Path(error.path))
                _compile(source, options)
    except OSError as error:
        raise FemOnError(
            f"Cannot write compiled forms to {cache}: {error.strerror or error}. "
            "Set XDG_CACHE_HOME to a folder that you can write to and that has space."
        ) from error


def _forget(file: Path) -> None:
    for part in file.parent.glob(file.name.partition(".")[0] + ".*"):
        part.unlink(missing_ok=True)


def _compile(source: Any, options: dict[str, Any]) -> None:
    with tempfile.TemporaryFile() as log:
        try:
            with _sheltered(log):
                dolfinx.jit.ffcx_jit(MPI.COMM_SELF, source, {"scalar_type": np.float64}, options)
        except VerificationError as error:
            log.seek(0)
            raise FemOnError(_diagnose(log.read().decode(errors="replace") or str(error))) from error


@contextmanager
def _sheltered(log: IO[bytes]) -> Iterator[None]:
    """Send the compiler's complaints to `log`, and keep from it the signals that ask us to save and stop."""
    root = logging.getLogger()
    handlers, level = root.handlers[:], root.level  # FFCx restores neither after a failure
    sys.stderr.flush()
    terminal = os.dup(2)
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM})
    try:
        os.dup2(log.fileno(), 2)
        yield
    finally:
        os.dup2(terminal, 2)
        os.close(terminal)
        root.handlers = handlers
        root.setLevel(level)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _diagnose(output: str) -> str:
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")[0]
    if shutil.which(compiler) is None:
        return (
            f"DOLFINx needs a C compiler, and {compiler} was not found. "
            "Install one (Debian and Ubuntu: sudo apt-get install gcc libc6-dev), or name it in CC."
        )
    if "Python.h" in output or "pyconfig.h" in output:
        version = sysconfig.get_python_version()
        return (
            "DOLFINx needs Python's C headers, and Python.h was not found. "
            f"Install them (Debian and Ubuntu: sudo apt-get install python{version}-dev)."
        )
    lines = output.strip().splitlines() or ["no reason given"]
    reason = next((line for line in lines if "error" in line.lower()), lines[-1])
    return f"The C compiler {compiler} could not compile a form: {reason.strip()[-300:]}"
