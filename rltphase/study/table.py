"""Saved runs, and the table that they make."""

import csv
import dataclasses
import io
import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rltphase.base.errors import InputError
from rltphase.base.files import write_text
from rltphase.base.text import csv_text
from rltphase.data.model import Model
from rltphase.study.design import Design
from rltphase.study.grid import Cell
from rltphase.study.isolation import Ending, Limits

FORMAT_VERSION = 1
RIGHT_CORRELATION = 0.99
"""By default a simulated crystal is solved if its potential correlates this well with the truth."""


class RunStore:
    """A folder with one JSON file for each run that has ended, named by its key."""

    def __init__(self, folder: Path, limits: Limits) -> None:
        self._folder, self._limits = folder, limits
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot write {folder}: {error.strerror}") from error

    def save(self, key: str, ending: Ending) -> None:
        record = {"format_version": FORMAT_VERSION, "limits": self._limits.keywords(), **dataclasses.asdict(ending)}
        write_text(self._folder / f"{key}.json", json.dumps(record, indent=1, default=lambda number: number.item()))

    def load(self, key: str) -> Ending | None:
        """The saved ending, unless there is none, it is damaged, or the present limits could change it."""
        try:
            record = json.loads((self._folder / f"{key}.json").read_text(encoding="utf-8"))
            version, limits = record.pop("format_version"), Limits(**record.pop("limits"))
            ending = Ending(**record)
            within = ending.wall_seconds <= self._limits.seconds and ending.peak_memory_mb <= self._limits.memory_mb
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return None
        holds = limits == self._limits or (ending.outcome == "finished" and within)
        return ending if version == FORMAT_VERSION and holds else None


def make_row(design: Design, cell: Cell, ending: Ending) -> dict[str, Any]:
    """A cell's labels and its run's figures, with None for what is unknown."""
    figures = {name: None if _is_nan(value) else value for name, value in (ending.value or {}).items()}
    time_limit = cell.run.settings.get("time_limit")
    return {
        **{name: _scalar(value) for name, value in cell.labels.items()},
        "instance": cell.instance,
        "configuration": cell.configuration,
        "task": cell.run.task,
        "outcome": ending.outcome,
        "success": ending.outcome == "finished" and _succeeded(design, cell, figures),
        "message": ending.message,
        **figures,
        "allowed_seconds": design.limits.seconds if time_limit is None else min(time_limit, design.limits.seconds),
        "wall_seconds": ending.wall_seconds,
        "peak_memory_mb": round(ending.peak_memory_mb, 1),
        "run": cell.run.key,
        "format_version": FORMAT_VERSION,
    }


def squared(rows: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """The rows with the same columns in each: labels first, then figures, then versions and hardware."""
    groups = {"input": 0, "entry": 0, "seed": 0, "simulate": 1, "read": 2, "settings": 3, "version": 5, "machine": 6}
    names = sorted({name: None for row in rows for name in row}, key=lambda name: groups.get(name.split(".")[0], 4))
    return [{name: row.get(name) for name in names} for row in rows]


def write_table(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write rows with equal columns as CSV. Text never runs as a formula in a spreadsheet."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows(rows[:1])
    writer.writerows([csv_text(value) if isinstance(value, str) else value for value in row.values()] for row in rows)
    write_text(path, text.getvalue())


def _succeeded(design: Design, cell: Cell, figures: Mapping[str, Any]) -> bool:
    if design.success:
        scores = ((figures.get(name), *limits) for name, limits in design.success.items())
        return all(score is not None and lowest <= score <= highest for score, lowest, highest in scores)
    if cell.run.task != "solve":
        return figures["status"] in ("optimal", "infeasible", "unbounded")
    if isinstance(cell.run.source, Model):
        return bool((figures["correlation"] or 0) >= RIGHT_CORRELATION)
    return bool(figures["verdict"] == "solved")


def _is_nan(value: Any) -> bool:
    return isinstance(value, float) and math.isnan(value)


def _scalar(value: Any) -> Any:
    return " ".join(map(str, value)) if isinstance(value, list) else value
