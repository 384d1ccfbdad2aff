"""Ctrl-C while the ``rcgrid`` command loads its libraries ends it with one line.

The package is imported before any code of the command runs, so this is its first import. It does
nothing in any other program.
"""

import os
import signal
import sys
from contextlib import suppress

INTERRUPTED = "Interrupted. Nothing was written."


def _is_command() -> bool:
    # Python's own arguments end with the script or the module, and then come the program's.
    given = sys.orig_argv[-len(getattr(sys, "argv", ())) :]
    return bool(given) and os.path.basename(given[0]).lower() in ("rcgrid", "rcgrid.exe")


def _leave(*_: object) -> None:
    # No exception would do: a library that is being imported may turn it into an ImportError.
    with suppress(OSError):
        os.write(2, f"{INTERRUPTED}\n".encode())
    os._exit(130)


def finish() -> None:
    """From here on Ctrl-C raises ``KeyboardInterrupt``, so that work can be cleared up."""
    if signal.getsignal(signal.SIGINT) is _leave:
        signal.signal(signal.SIGINT, signal.default_int_handler)


if _is_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    with suppress(ValueError):  # Only the main thread may set it.
        signal.signal(signal.SIGINT, _leave)
