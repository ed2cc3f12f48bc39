"""Resolving a reference to a symbol, by following bindings and imports across files."""

import posixpath
from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

# In a file's stored bindings, a value that starts with SYMBOL is a symbol's id, and the name MODULE
# is bound to the file's own symbol.
SYMBOL, MODULE = "#", ""
# A longer chain of re-exports than this is taken for a cycle.
MAX_REEXPORTS = 20

_SCRIPT_SUFFIXES = (".ts", ".tsx", ".mts", ".cts", ".js", ".jsx", ".mjs", ".cjs", ".d.ts")


class _Binding(NamedTuple):
    """A name in a file's bindings."""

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
        """Return the id of the symbol that a reference in the file at `path` resolves to."""
        binding = self._follow(path, reference, MAX_REEXPORTS)
        value = binding and self._files.get(binding.path, {}).get(binding.name)
        return value.removeprefix(SYMBOL) if value else None

    def _follow(self, path: str, reference: str, steps: int) -> _Binding | None:
        module, _, names = reference.rpartition(":")
        binding = self._module(path, module) if module else _Binding(path)
        # Everything up to the last slash is part of the first name, even if it contains dots.
        scope, slash, names = names.rpartition("/")
        for number, name in enumerate(names.split(".") if names else []):
            name = name if number else scope + slash + name
            binding = binding and self._member(binding, name, steps, is_bare=not (module or number))
        return binding

    def _member(self, owner: _Binding, name: str, steps: int, is_bare: bool) -> _Binding | None:
        bindings = self._files.get(owner.path, {})
        key = f"{owner.name}.{name}" if owner.name else name
        value = bindings.get(key)
        if value and value.startswith(SYMBOL):
            return _Binding(owner.path, key)
        is_package = not owner.name and posixpath.basename(owner.path) == "__init__.py"
        is_unbound = not (is_bare or key in bindings or "*" in bindings)
        if is_package and (is_unbound or value == f".:{name}"):
            return self._python_module(posixpath.join(posixpath.dirname(owner.path), name))
        return self._follow(owner.path, value, steps - 1) if value and steps else None

    def _find_module(self, path: str, module: str) -> _Binding | None:
        folder = posixpath.dirname(path)
        if not path.endswith(".py"):
            return self._script(folder, module)
        relative = module.lstrip(".").replace(".", "/")
        if level := len(module) - len(relative):
            stem = posixpath.normpath(posixpath.join(folder, "../" * (level - 1), relative))
            return self._python_module("" if stem == "." else stem)
        while folder and self._is_package(folder):
            folder = posixpath.dirname(folder)
        # Guess at `sys.path`: the folder of the file's outermost package, the top folder, and
        # `src`.
        roots = [root for root in {folder, "", "src"} if not self._is_package(root)]
        modules = {self._python_module(posixpath.join(root, relative)) for root in roots} - {None}
        return modules.pop() if len(modules) == 1 else None

    def _is_package(self, folder: str) -> bool:
        return posixpath.join(folder, "__init__.py") in self._files

    def _python_module(self, stem: str) -> _Binding | None:
        if not self._is_package(stem) and f"{stem}.py" in self._files:
            return _Binding(f"{stem}.py")
        is_folder = not stem or stem in self._folders
        return _Binding(posixpath.join(stem, "__init__.py")) if is_folder else None

    def _script(self, folder: str, module: str) -> _Binding | None:
        """Find the file of a relative JavaScript import. Package names and aliases are not resolved."""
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
            if paths := {choice for choice in choices if choice in self._files}:
                return _Binding(paths.pop()) if len(paths) == 1 else None
        return None
