"""Exit codes, errors and summaries."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

SOLVED, NOT_CONVERGED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130
USER_ERRORS = (ValueError, TypeError, OSError, MemoryError, ImportError)


def describe(error: BaseException) -> str:
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}"
    return str(error) or "out of memory"


def _portable(value: Any) -> Any:
    """JSON has no infinity."""
    if isinstance(value, Mapping):
        return {key: _portable(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_portable(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def show(as_json: bool, facts: Mapping[str, Any], lines: Sequence[tuple[str, str]]) -> None:
    if as_json:
        print(json.dumps(_portable(facts)))
    else:
        print("\n".join(f"{label:12}{line}" for label, line in lines))
