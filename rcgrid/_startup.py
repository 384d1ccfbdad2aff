"""What must happen before any library loads, so this is the package's first import.

Ctrl-C while the ``rcgrid`` command starts ends it with one line; other programs keep their own. And
a notebook that still has an old pandas in memory, as Colab does after installing, is told so.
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


def _refuse_old_pandas() -> None:
    version = getattr(sys.modules.get("pandas"), "__version__", "")
    if version.startswith(("1.", "2.")):
        raise ImportError(
            f"This Python has pandas {version} loaded, which is too old for rcgrid. If you have "
            "just installed rcgrid, restart Python (in Colab: Runtime > Restart session). "
            "Otherwise run: pip install --upgrade pandas"
        )


_refuse_old_pandas()
if _is_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    with suppress(ValueError):  # Only the main thread may set it.
        signal.signal(signal.SIGINT, _leave)
