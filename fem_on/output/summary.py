"""The summary of a run, in strict JSON."""

import json
import math
from collections.abc import Mapping
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from fem_on.errors import InputError
from fem_on.formats import SUMMARY_FORMAT
from fem_on.output.files import SIGNATURE, check_version, replacing


def plain(value: Any) -> Any:
    """JSON values only. JSON has no NaN or infinity, so they become null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, PurePath) else value


def stamped(summary: Mapping[str, Any]) -> dict[str, Any]:
    stamp = {"format": f"result {SIGNATURE}", "format_version": SUMMARY_FORMAT}
    return {**stamp, **plain(summary), **stamp}


def write_summary(path: Path, summary: Mapping[str, Any]) -> None:
    text = json.dumps(stamped(summary), indent=2, allow_nan=False)
    with replacing(path, durable=True) as draft:
        draft.write_text(text + "\n")


def read_summary(path: Path) -> dict[str, Any]:
    try:
        summary = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is missing or damaged. Restore it, or run the case again.") from error
    check_version(path, summary.get("format_version") if isinstance(summary, dict) else None, SUMMARY_FORMAT)
    return summary
