"""Prints the public surface of the fracjax that it imports: one line for each promise."""

import argparse
import dataclasses
import inspect
from unittest import mock

import fracjax as fj
from fracjax._cli import parser


def arguments(name, function):
    """Each argument, with its position if it has one, and its default."""
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            place = "" if each.kind is each.KEYWORD_ONLY else f"{position}: "
            default = "" if each.default is each.empty else f"={each.default!r}"
            yield f"{name}({place}{each.name}{default})"


def members(name, thing):
    yield name
    if inspect.ismodule(thing):
        for each in thing.__all__:
            yield from members(f"{name}.{each}", getattr(thing, each))
    elif inspect.isclass(thing) and not issubclass(thing, BaseException):
        if thing is fj.Model:  # Users construct no other class.
            yield from arguments(name, thing)
        fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
        for each in sorted({*dir(thing), *(field.name for field in fields)}):
            if not each.startswith("_") and not (issubclass(thing, tuple) and hasattr((), each)):
                yield from members(f"{name}.{each}", getattr(thing, each, None))
    elif callable(thing) and not inspect.isclass(thing):
        yield from arguments(name, thing)


def flags():
    """Each command's flags, with their defaults."""
    with mock.patch.object(argparse.ArgumentParser, "parse_args", lambda self, argv: self):
        top = parser.parse(["demo"])
    commands = {f"fracjax {name}": each for name, each in top._actions[-1].choices.items()}
    for name, command in {"fracjax": top, **commands}.items():
        for action in command._actions:
            for flag in action.option_strings:
                default = command.get_default(action.dest)
                yield f"{name} {flag}" + (f" = {default!r}" if default else "")
                yield from (f"{name} {flag} {choice}" for choice in action.choices or ())


def surface():
    return [line.replace(" = '==SUPPRESS=='", "") for line in (*members("fj", fj), *flags())]


if __name__ == "__main__":
    print(*surface(), sep="\n")
