"""The command `spinqsd`."""

import io
import sys
import warnings
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor


def main(arguments: Sequence[str] | None = None) -> None:
    """A user's mistake ends in one line on stderr and the exit code 1."""
    from spinqsd_tn.cli.commands import app

    for stream in (sys.stdout, sys.stderr):  # the C locale and Windows pipes lack many letters
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda text, *_, **__: print(f"Warning: {text}", file=sys.stderr)
        try:
            app(arguments, prog_name="spinqsd")
        except SystemExit as stop:
            if stop.code:
                raise
        except OSError as error:
            cause = f"{error.filename}: {error.strerror}." if error.filename else error
            sys.exit(f"Error: {cause}")
        except ModuleNotFoundError as error:
            sys.exit(f"Error: this needs the package {error.name}, which is not installed.")
        except (ValueError, TypeError, MemoryError, FloatingPointError, BrokenExecutor) as error:
            sys.exit(f"Error: {error}")
