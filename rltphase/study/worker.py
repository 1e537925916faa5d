"""What runs inside a worker process of ``isolation``."""

import ctypes
import multiprocessing
import os
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from rltphase.base.errors import InputError

OUTPUT_FILE = "output"


def detach() -> None:
    """Leave the terminal. Ctrl-C is for the study: a run that heard it would be saved as if it had finished."""
    if sys.platform == "win32":
        ctypes.windll.kernel32.SetConsoleCtrlHandler(None, True)
    else:
        os.setsid()
        # Pyomo makes a lock as it loads. Under any other method that has a name, which a killed worker would leak.
        multiprocessing.set_start_method("fork", force=True)
    _print_to(os.devnull)


def prepare(function: Callable[[], None] | None) -> None:
    if function is not None:
        with suppress(ImportError, InputError):  # a missing package is for the run itself to report
            function()


def perform(function: Callable[[], Any], folder: Path) -> tuple[str, Any, str | None]:
    """The outcome, the value and the message. Output and temporary files go to ``folder``, which the caller removes."""
    tempfile.tempdir = str(folder)
    _print_to(folder / OUTPUT_FILE)
    try:
        return "finished", function(), None
    except MemoryError as error:
        return "out_of_memory", None, str(error) or "an allocation failed"
    except SystemExit as error:
        return "crashed", None, f"exit status {error.code}"
    except InputError as error:
        return "error", None, str(error)
    except Exception as error:
        return "error", None, f"{type(error).__name__}: {error}"
    finally:
        tempfile.tempdir = None
        _print_to(os.devnull)  # Windows cannot remove a file that is open


def _print_to(path: Path | str) -> None:
    with open(path, "wb") as file:
        for stream in (1, 2):
            os.dup2(file.fileno(), stream)
