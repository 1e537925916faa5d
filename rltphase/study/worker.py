"""What runs inside a worker process of ``isolation``."""

import ctypes
import multiprocessing
import os
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from rltphase.base.errors import InputError

OUTPUT_FILE = "output"

_GUARDED = threading.Event()


def detach(owner_pid: int) -> None:
    """Leave the terminal. Ctrl-C is for the study: a run that heard it would be saved as if it had finished."""
    threading.Thread(target=_follow_until_guarded, args=(owner_pid,), daemon=True).start()
    if sys.platform == "win32":
        ctypes.windll.kernel32.SetConsoleCtrlHandler(None, True)
    else:
        os.setsid()
        # Pyomo makes a lock as it loads. Under any other method that has a name, which a killed worker would leak.
        multiprocessing.set_start_method("fork", force=True)
    _print_to(os.devnull)


def prepare(function: Callable[[], None] | None) -> None:
    _GUARDED.set()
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


def _follow_until_guarded(owner_pid: int) -> None:
    """An owner that is killed while this worker starts has left no guard, and loky would wait for it for ever."""
    while not _GUARDED.wait(0.1):
        if getattr(psutil.Process().parent(), "pid", None) != owner_pid:
            os._exit(1)


def _print_to(path: Path | str) -> None:
    with open(path, "wb") as file:
        for stream in (1, 2):
            os.dup2(file.fileno(), stream)
