"""What commands say: results on stdout, and everything else on stderr, from one rank."""

import logging
import os
import sys
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from fem_on.errors import FemOnError, Interrupted
from fem_on.runtime import launch, memory, progress


def say(text: str) -> None:
    if launch.speaks():
        print(text, flush=True)


def say_table(rows: Mapping[str, object]) -> None:
    width = max(map(len, rows))
    say("\n".join(f"{name:{width}}  {value}" for name, value in rows.items()))


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        text = ("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()
        _remark(text)


def _remark(text: str) -> None:
    """Write to stderr. A run goes on, and keeps its exit code, if the terminal or pipe is closed."""
    try:
        # Through tqdm if it is loaded, which keeps a progress bar whole.
        getattr(getattr(sys.modules.get("tqdm"), "tqdm", None), "write", print)(text, file=sys.stderr)
        sys.stderr.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())


@contextmanager
def messages(quiet: bool) -> Iterator[None]:
    """Show the library's notes and warnings; if quiet, only its warnings."""
    logger = logging.getLogger("fem_on")
    handler = _Handler() if launch.speaks() else logging.NullHandler()
    level, propagate = logger.level, logger.propagate
    logger.addHandler(handler)
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    logger.propagate = False
    try:
        with progress.shown(False if quiet else None):
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate


def report(error: BaseException, debug: bool) -> None:
    if debug:
        traceback.print_exception(error)
    else:
        _remark(f"fem-on: {_explain(memory.true_cause(error))}")


def _explain(error: BaseException) -> str:
    if isinstance(error, Interrupted):
        return str(error)
    if isinstance(error, KeyboardInterrupt):
        return "stopped."
    if isinstance(error, FemOnError):
        return f"error: {error}"
    if isinstance(error, OSError) and error.strerror:
        return f"error: {error.strerror}" + (f": {error.filename}" if error.filename else "")
    return f"unexpected {type(error).__name__}: {error}\nAdd --debug to see where it arose."
