"""Turning TOML into typed settings, with errors that name the file, the key and the fix."""

import difflib
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from ftsync_producers.shared.config.textfile import read_text
from ftsync_producers.shared.errors import ConfigError

T = TypeVar("T", bound=msgspec.Struct)

_TOML_WORDS = {
    "str": "a string",
    "int": "an integer",
    "float": "a number",
    "bool": "true or false",
    "array": "a list",
    "object": "a table",
}


def read_toml(path: Path) -> dict[str, Any]:
    if not path.exists():
        raise ConfigError(
            f"{path}: no such file. Write one with `ftsync init DB`, or pass --config PATH."
        )
    try:
        return as_toml_table(tomllib.loads(read_text(path)), path)
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(f"{path}: is not valid TOML: {error}.") from None
    except RecursionError:
        raise ConfigError(f"{path}: is nested too deeply to read.") from None


def as_toml_table(table: Mapping[str, Any], path: Path) -> dict[str, Any]:
    """Return a deep copy that uses TOML's types. A key whose value is None is left out."""
    try:
        copy: dict[str, Any] = _copied(table, f"{path}:")
    except RecursionError:
        raise ConfigError(f"{path}: is nested too deeply to read.") from None
    return copy


def _copied(value: object, where: str) -> Any:
    if isinstance(value, Mapping):
        return {
            _copied(str(key), f"{where} {key}:"): _copied(inner, f"{where} {key}:")
            for key, inner in value.items()
            if inner is not None
        }
    if isinstance(value, list | tuple):
        return [_copied(inner, where) for inner in value]
    if isinstance(value, os.PathLike):
        return _copied(os.fsdecode(value), where)
    # TOML can write NUL as an escape, but neither SQL text nor a file name can contain it.
    if isinstance(value, str) and "\0" in value:
        raise ConfigError(f"{where} contains a NUL character. Remove it.")
    return value


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Return ` Did you mean "…"?`, or an empty string if no choice is close."""
    spellings = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(word.lower(), spellings, n=1)
    return f' Did you mean "{spellings[close[0]]}"?' if close else ""


def convert(table: object, struct: type[T], where: str) -> T:
    """Validate one TOML table and convert it to `struct`. Keys that `struct` lacks are ignored."""
    try:
        return msgspec.convert(table, struct)
    except msgspec.ValidationError as error:
        problem, _, path = str(error).partition(" - at `$")
        key = path.strip("`.").replace("[...]", "")
        raise ConfigError(f"{where}: {key + ': ' if key else ''}{_reword(problem)}.") from None


def _reword(problem: str) -> str:
    """Rewrite a msgspec validation error with TOML's names for the types."""
    if missing := re.fullmatch(r"Object missing required field `(.+)`", problem):
        return f'the key "{missing[1]}" is missing. Add it'

    def in_toml_words(types: re.Match[str]) -> str:
        names = [name for name in types[1].split(" | ") if name != "null"]
        return " or ".join(_TOML_WORDS.get(name, f'"{name}"') for name in names)

    problem = re.sub(r"`([^`]+)`", in_toml_words, problem.removeprefix("Object "))
    return problem[0].lower() + problem[1:]
