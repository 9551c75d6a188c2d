"""The `fracjax` command.

The modules `fit`, `hurst`, `simulate` and `demo` each run one command. The others serve them:

- `parser` defines the flags, and `values` converts their text to numbers and arrays.
- `data` reads the file, `timing` settles its unit of time, and `account` says what was read.
- `models` loads the model, `regimes` lets its parameters vary, and `measurement` turns the flags
  about measurement into keywords of `fit`.
- `output` writes results, and `messages` writes warnings and errors.
"""

import sys
import traceback
from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from importlib import import_module

from fracjax._cli.messages import complain, warnings_as_lines
from fracjax._cli.parser import parse
from fracjax._core.errors import InputError

BAD_INPUT, FAULT = 2, 3
INTERRUPTED, PIPE_CLOSED = 130, 141
"""The exit statuses that a shell reports for a program ended by SIGINT or SIGPIPE."""


def _run(command: str, args: Namespace) -> int:
    """Import a command only now, so that `--help` does not wait for JAX."""
    return import_module(f"fracjax._cli.{command}").run(args)


COMMANDS = {name: partial(_run, name) for name in ("demo", "fit", "hurst", "simulate")}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, by default that of `sys.argv`, and return its exit status."""
    try:
        args = parse(sys.argv[1:] if argv is None else argv)
        with warnings_as_lines():
            return COMMANDS[args.command](args)
    except SystemExit as stop:  # From --help and --version.
        return int(stop.code or 0)
    except InputError as error:
        complain("error", error)
        return BAD_INPUT
    except MemoryError:
        complain("error", "Out of memory. Use fewer rows or paths.")
        return BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        from fracjax._cli.output import abandon_stdout

        abandon_stdout()
        return PIPE_CLOSED
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        cause = traceback.format_exception_only(error)[0].splitlines()[0]
        complain("internal error", f"{cause} (python -X dev -m fracjax shows the traceback)")
        return FAULT
