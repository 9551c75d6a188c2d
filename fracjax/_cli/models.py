"""The model that `--model` names: a built-in one, or one in the user's file."""

import inspect
import os
import runpy
import sys
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout

from fracjax import models
from fracjax._core.errors import InputError, unknown
from fracjax._core.runtime import precision
from fracjax._model.model import Model

MAX_DIM = 100
"""The largest `--dim`, which keeps a slip from exhausting the memory. A file may build more."""


@contextmanager
def using_model(spec: str, dim: int | None) -> Iterator[Model]:
    """Load the model that `spec` names, with `dim` coordinates if its function takes `dim`.

    A user's functions run whenever JAX traces them. Throughout the block, therefore, an
    exception from their file is bad input, and what they print goes to standard error.
    """
    if dim is not None and dim > MAX_DIM:
        raise InputError(f"{dim:,} coordinates are past the command line's limit of {MAX_DIM}.")
    if (file := model_file(spec)) is None:
        builtin = spec.removesuffix("()").replace("-", "_").lower()
        if builtin not in models.__all__:
            raise InputError(f"{unknown('model', spec, models.__all__)} Or give file.py:name.")
        yield _built(spec, getattr(models, builtin), dim)
        return
    path = os.path.abspath(os.path.expanduser(file))
    if not os.path.isfile(path):
        raise InputError(f"There is no model file {file!r}. Check the path.")
    # As for a script, the file may import its neighbours.
    sys.path.insert(0, folder := os.path.dirname(path))
    try:
        with redirect_stdout(sys.stderr):
            with precision("float64"):
                names = runpy.run_path(path, run_name="fracjax_model")
                model = _built(spec, _chosen(file, names, spec[len(file) + 1 :]), dim)
            yield model
    except (Exception, SystemExit) as error:
        if isinstance(error, BrokenPipeError) or (line := _line(error, path)) is None:
            raise
        raise InputError(f"{file}{f', line {line}' * (line > 0)}: {_cause(error)}") from None
    finally:
        if folder in sys.path:
            sys.path.remove(folder)


def model_file(spec: str) -> str | None:
    """The file in `file.py` or `file.py:name`, or None if `spec` names a built-in model."""
    return spec if spec.endswith(".py") else spec.rpartition(":")[0] or None


def check_dim(model: Model, spec: str, dim: int | None) -> None:
    """Refuse a `--dim` that the model did not take up."""
    if dim not in (None, model.dim):
        raise InputError(f"The model {spec} has {model.dim} coordinate(s): omit --dim.")


def _chosen(file: str, names: Mapping[str, object], name: str) -> object:
    """The object called `name` among a file's `names`, or without a name the file's one model."""
    found = [key for key, value in names.items() if isinstance(value, Model)]
    if not name and len(found) == 1:
        return names[found[0]]
    if name in names:
        return names[name]
    found += [
        k for k, value in names.items() if getattr(value, "__module__", "") == "fracjax_model"
    ]
    if not found:
        raise InputError(f"{file} defines no model. Add one, such as model = fracjax.Model(...).")
    if not name:
        raise InputError(f"Name the model in {file}, such as --model {file}:{found[0]}.")
    raise unknown(f"name in {file}:", name, found)


def _built(spec: str, found: object, dim: int | None) -> Model:
    """`found` if it is a model, or what it returns if it is a function."""
    if callable(found):
        try:
            signature = inspect.signature(found)
            options = {"dim": dim} if dim and "dim" in signature.parameters else {}
            signature.bind(**options)
        except (TypeError, ValueError):
            raise InputError(
                f"{spec} needs arguments. Name a Model, or a function without any that returns one."
            ) from None
        found = found(**options)
    if not isinstance(found, Model):
        raise InputError(f"{spec} gives a {type(found).__name__}, not a fracjax.Model.")
    return found


def _line(error: BaseException, path: str) -> int | None:
    """The line of the file at which `error` arose.

    It is 0 if the file could not be read, and None if the error did not come from the file.
    """
    if isinstance(error, SyntaxError) and error.filename in (path, None):
        return error.lineno or 0
    if isinstance(error, OSError) and error.filename == path:
        return 0
    if error.__cause__ is not None and (line := _line(error.__cause__, path)):
        return line
    frames = traceback.walk_tb(error.__traceback__)
    lines = [line for frame, line in frames if frame.f_code.co_filename == path]
    return lines[-1] if lines else None


def _cause(error: BaseException) -> str:
    if isinstance(error, InputError):
        return str(error)
    text = error.msg if isinstance(error, SyntaxError) else str(error)
    return ": ".join([type(error).__name__, *text.strip().splitlines()[:1]])
