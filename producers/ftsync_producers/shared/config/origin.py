"""Reading a config from a file or a mapping, and expanding the variables in its paths and URLs."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ftsync_producers.shared.config.settings import as_toml_table, read_toml
from ftsync_producers.shared.errors import ConfigError

ConfigLike = str | os.PathLike[str] | Mapping[str, Any] | None

_VARIABLE = re.compile(r"\$\$\{|\$\{([A-Za-z_][A-Za-z\d_]*)(?::-([^}]*))?\}")


@dataclass(frozen=True)
class Origin:
    path: Path
    """The config's name in messages. Relative paths start from its folder."""
    mapping: Mapping[str, Any] | None = field(default=None, repr=False, compare=False)

    @classmethod
    def of(cls, config: "ConfigLike | Origin") -> "Origin":
        if isinstance(config, Origin):
            return config
        if isinstance(config, Mapping):
            path = Path("<mapping>").absolute()
            return cls(path, as_toml_table(config, path))
        return cls(Path(config or os.environ.get("FTSYNC_CONFIG") or "ftsync.toml").absolute())

    def read(self) -> dict[str, Any]:
        """Return a copy of the config, which the caller may change.

        A file is read again each time. A mapping has the contents that it had when it was passed to
        `of`.
        """
        if self.mapping is None:
            return read_toml(self.path)
        return as_toml_table(self.mapping, self.path)


def expand(text: str, where: str) -> str:
    """Replace `${NAME}` and `${NAME:-default}` as a shell does. `$${` stands for `${` itself."""

    def value(match: re.Match[str]) -> str:
        name, default = match.groups()
        if name is None:
            return "${"
        if default is not None and "${" in default:
            raise ConfigError(f"{where}: the default of {name} cannot contain another variable.")
        if default is not None:
            return os.environ.get(name) or default
        if name not in os.environ:
            raise ConfigError(
                f"{where}: the variable {name} is not set. Set it, or write ${{{name}:-default}}."
            )
        return os.environ[name]

    return _VARIABLE.sub(value, text)


def escape(text: str) -> str:
    """Escape `text`, so that `expand` gives it back unchanged."""
    return text.replace("${", "$${")
