"""How many cores this process may keep busy."""

import os

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "RAYON_NUM_THREADS",
)
"""What the numerical libraries read as they load. A worker process gets 1 for each."""


def usable_cores() -> int:
    """The cores that affinity and a container's quota allow, or fewer if one of ``THREAD_VARIABLES`` asks for it.

    It does not ask the BLAS library, since Accelerate on macOS does not report its threads.
    """
    from loky import cpu_count

    asked = (os.environ.get(name, "").partition(",")[0].strip() for name in THREAD_VARIABLES)
    return min([cpu_count(), *(int(count) for count in asked if count.isdecimal() and int(count))])
