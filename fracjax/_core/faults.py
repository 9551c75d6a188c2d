"""Faults as a code and fields, which the edge words for Python or for the shell."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple


class Option(NamedTuple):
    """An option named in advice: `dt=` in Python is `--dt` in the shell."""

    name: str
    value: object = None
    """None names the option alone."""


class Phrase(NamedTuple):
    """Advice that differs between Python and the shell by more than an option's spelling."""

    python: str
    shell: str


Spelling = Callable[[Option | Phrase], str]


def in_python(advice: Option | Phrase) -> str:
    """The spelling of keyword arguments."""
    if isinstance(advice, Phrase):
        return advice.python
    return f"{advice.name}={'' if advice.value is None else repr(advice.value)}"


class Fault(str):
    """What is wrong. As a string it is worded for Python, so it serves wherever a sentence does.

    Programs ask for its `code`. Only fields that are an `Option`, a `Phrase` or a `Fault` are
    spelt anew, so a user's own names stay as they are.
    """

    code: str
    template: str
    fields: dict[str, object]

    def __new__(cls, code: str, template: str, /, **fields: object) -> "Fault":
        fault = super().__new__(cls, _filled(template, fields, in_python))
        fault.code, fault.template, fault.fields = code, template, fields
        return fault

    def __reduce__(self) -> tuple[object, ...]:
        return partial(Fault, self.code, self.template, **self.fields), ()


def worded(text: str, spelling: Spelling) -> str:
    """A fault in this spelling. A plain sentence names no option, and stays as it is."""
    return _filled(text.template, text.fields, spelling) if isinstance(text, Fault) else text


def joined(texts: Iterable[str], separator: str = " ") -> Fault:
    """Several sentences as one fault, in which each can still be worded."""
    parts = {f"part{number}": text for number, text in enumerate(texts)}
    return Fault("several", separator.join(f"{{{name}}}" for name in parts), **parts)


def has_code(texts: Iterable[str], code: str) -> bool:
    """Whether a fault of this code is among `texts`."""
    return any(isinstance(text, Fault) and text.code == code for text in texts)


def _filled(template: str, fields: dict[str, object], spelling: Spelling) -> str:
    def spelt(field: object) -> object:
        if isinstance(field, Option | Phrase):
            return spelling(field)
        return worded(field, spelling) if isinstance(field, Fault) else field

    return template.format(**{name: spelt(field) for name, field in fields.items()})
