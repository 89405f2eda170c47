"""The newest results of each row, kept in a file from one run to the next."""

import json
from pathlib import Path
from typing import Any

from . import report
from .report import Figure, LengthTimes

Result = Figure | LengthTimes


def _encode(result: Result) -> dict[str, Any]:
    return vars(result) | ({"unit": result.unit.__name__} if isinstance(result, Figure) else {})


def _decode(fields: dict[str, Any]) -> Result:
    if "unit" in fields:
        return Figure(**fields | {"unit": getattr(report, fields["unit"])})
    return LengthTimes(**fields)


def load(file: Path) -> dict[str, list[Result]]:
    """Nothing if the file is from another machine."""
    kept = json.loads(file.read_text()) if file.exists() else {}
    if kept.get("machine") != report.machine():
        return {}
    return {row: list(map(_decode, results)) for row, results in kept["rows"].items()}


def keep(file: Path, row: str, results: list[Result] | None) -> None:
    """None forgets the row."""
    rows = {name: list(map(_encode, found))
            for name, found in (load(file) | {row: results}).items() if found is not None}
    partial = file.with_suffix(".part")
    partial.write_text(json.dumps({"machine": report.machine(), "rows": rows}, indent=1))
    partial.rename(file)
