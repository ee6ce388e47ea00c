"""Run `fem-on` or a Python script as real processes, on any number of ranks."""

import os
import subprocess
import sys
import textwrap
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

MPIEXEC = Path(sys.executable).with_name("mpiexec")
TIMEOUT = 180
_MPI_VARIABLES = ("PMI_", "PMIX_", "OMPI_", "HYDRA_", "HYDI_", "MPI_LOCAL", "MPIR_CVAR_CH3_", "SLURM_")


def environment(changes=None):
    """Our environment without our place in an MPI job. A change to None removes a variable."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith(_MPI_VARIABLES)}
    kept.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MPIR_CVAR_CH4_PROGRESS_THROTTLE="1")
    return {name: str(value) for name, value in (kept | (changes or {})).items() if value is not None}


def command(*arguments):
    return [sys.executable, "-m", "fem_on", *arguments]


def script(source, *arguments):
    """The command line for a script, given as a Path or as source text."""
    program = [source] if isinstance(source, Path) else ["-c", textwrap.dedent(source)]
    return [sys.executable, *program, *arguments]


@contextmanager
def started(line, *, ranks=1, env=None, **options):
    """A running process in a group of its own, killed with its children when the block ends."""
    launcher = [MPIEXEC, "-n", ranks] if ranks > 1 else []
    with subprocess.Popen(
        [str(part) for part in (*launcher, *line)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=environment(env),
        start_new_session=True,
        **options,
    ) as process:
        try:
            yield process
        finally:
            kill(process)


def kill(process):
    """SIGKILL a process and all that it started, and wait until they are gone."""
    if process.poll() is not None:
        return
    family = [psutil.Process(process.pid)]
    family += family[0].children(recursive=True)
    # All are stopped first, so that none sees another die and tidies up.
    for act in (psutil.Process.suspend, psutil.Process.kill):
        for member in family:
            with suppress(psutil.NoSuchProcess):
                act(member)
    process.wait()
    while any(_alive(member) for member in family):
        time.sleep(0.01)


def _alive(member):
    with suppress(psutil.NoSuchProcess):
        return member.status() != psutil.STATUS_ZOMBIE
    return False


def finish(process, timeout=TIMEOUT):
    stdout, stderr = process.communicate(timeout=timeout)
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def wait_until(condition, process, timeout=TIMEOUT):
    """Wait for something that a running process is to bring about."""
    deadline = time.monotonic() + timeout
    while not condition():
        assert process.poll() is None, f"the process ended first: {finish(process)}"
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.005)


def run(line, *, timeout=TIMEOUT, check=True, **options):
    with started(line, **options) as process:
        done = finish(process, timeout)
    assert not check or done.returncode == 0, f"exit {done.returncode}\n{done.stdout}\n{done.stderr}"
    return done


def run_fem_on(*arguments, **options):
    """Run `fem-on ARGUMENTS`. Options: ranks, timeout, check, env, cwd."""
    return run(command(*arguments), **options)


def run_python(source, *arguments, **options):
    """Run a script, given as a Path or as source text. Options: ranks, timeout, check, env, cwd."""
    return run(script(source, *arguments), **options)
