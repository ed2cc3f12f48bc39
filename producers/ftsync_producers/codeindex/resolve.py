"""Following a reference through files' bindings and imports, to the one symbol that it means."""

import posixpath
from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

# Among a file's stored bindings: what marks a symbol's id, and the name of the file's own symbol.
SYMBOL, MODULE = "#", ""
# More re-exports in a row than this are a cycle.
MAX_HOPS = 20

_SCRIPT_SUFFIXES = (".ts", ".tsx", ".mts", ".cts", ".js", ".jsx", ".mjs", ".cjs", ".d.ts")


class _Place(NamedTuple):
    path: str
    """A Python package with no `__init__.py` has the path that the file would have."""
    name: str = MODULE


class Resolver:
    def __init__(self, files: Mapping[str, Mapping[str, str | None]]) -> None:
        """`files` gives each file's bindings, by its path."""
        self._files = files
        self._folders = {
            path[:end] for path in files for end, letter in enumerate(path) if letter == "/"
        }
        self._module = cache(self._find_module)

    def target(self, path: str, reference: str) -> str | None:
        """The id of the symbol that a reference in the file at `path` leads to."""
        place = self._follow(path, reference, MAX_HOPS)
        found = place and self._files.get(place.path, {}).get(place.name)
        return found.removeprefix(SYMBOL) if found else None

    def _follow(self, path: str, reference: str, hops: int) -> _Place | None:
        module, _, names = reference.rpartition(":")
        place = self._module(path, module) if module else _Place(path)
        # A name with a slash is one binding up to there, though it may have dots in it.
        scope, slash, names = names.rpartition("/")
        for number, name in enumerate(names.split(".") if names else []):
            name = name if number else scope + slash + name
            place = place and self._member(place, name, hops, is_bare=not (module or number))
        return place

    def _member(self, owner: _Place, name: str, hops: int, is_bare: bool) -> _Place | None:
        bindings = self._files.get(owner.path, {})
        key = f"{owner.name}.{name}" if owner.name else name
        value = bindings.get(key)
        if value and value.startswith(SYMBOL):
            return _Place(owner.path, key)
        is_package = not owner.name and posixpath.basename(owner.path) == "__init__.py"
        is_unbound = not (is_bare or key in bindings or "*" in bindings)
        if is_package and (is_unbound or value == f".:{name}"):
            return self._python_module(posixpath.join(posixpath.dirname(owner.path), name))
        return self._follow(owner.path, value, hops - 1) if value and hops else None

    def _find_module(self, path: str, module: str) -> _Place | None:
        folder = posixpath.dirname(path)
        if not path.endswith(".py"):
            return self._script(folder, module)
        relative = module.lstrip(".").replace(".", "/")
        if level := len(module) - len(relative):
            stem = posixpath.normpath(posixpath.join(folder, "../" * (level - 1), relative))
            return self._python_module("" if stem == "." else stem)
        while folder and self._is_package(folder):
            folder = posixpath.dirname(folder)
        # Where Python is likely to look: beside the file's outermost package, or at the top.
        roots = [root for root in {folder, "", "src"} if not self._is_package(root)]
        found = {self._python_module(posixpath.join(root, relative)) for root in roots} - {None}
        return found.pop() if len(found) == 1 else None

    def _is_package(self, folder: str) -> bool:
        return posixpath.join(folder, "__init__.py") in self._files

    def _python_module(self, stem: str) -> _Place | None:
        if not self._is_package(stem) and f"{stem}.py" in self._files:
            return _Place(f"{stem}.py")
        is_folder = not stem or stem in self._folders
        return _Place(posixpath.join(stem, "__init__.py")) if is_folder else None

    def _script(self, folder: str, module: str) -> _Place | None:
        """A package's name or an alias is not followed."""
        if not module.startswith("."):
            return None
        stem = posixpath.normpath(posixpath.join(folder, module))
        base, suffix = posixpath.splitext(stem)
        index = posixpath.normpath(f"{stem}/index")
        for choices in (
            [stem, base + suffix.replace("j", "t")],  # TypeScript imports `a.ts` as `a.js`
            [stem + end for end in _SCRIPT_SUFFIXES],
            [index + end for end in _SCRIPT_SUFFIXES],
        ):
            if found := {choice for choice in choices if choice in self._files}:
                return _Place(found.pop()) if len(found) == 1 else None
        return None
