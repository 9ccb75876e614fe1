"""Give mkdocstrings the public names as `help()` sees them.

Reading the source is not enough: the names load lazily from `casmhe/__init__.pyi`, the methods' options join their
docstrings at run time, and the modules that define the names are not public. Type annotations are left out, since they
name internal types, and each docstring says in words what an argument may be.
"""

import inspect
import re
from functools import cached_property
from typing import Any

import griffe

import casmhe

PUBLIC_NAME = re.compile(f"`({'|'.join(casmhe.__all__)})`")


class PublicApi(griffe.Extension):
    """Replace the package's members with its public names, in alphabetical order."""

    def on_package(self, *, pkg: griffe.Module, loader: griffe.GriffeLoader, **_: Any) -> None:
        self._parsing = {"parser": loader.docstring_parser, "parser_options": loader.docstring_options}
        pkg.members.clear()
        pkg.imports.clear()  # or mkdocstrings hides the names that the stub imports
        pkg.docstring = self._docstring(casmhe)
        for name in sorted(casmhe.__all__, key=str.lower):
            thing = getattr(casmhe, name)
            pkg.set_member(name, self._class(name, thing) if inspect.isclass(thing) else self._function(name, thing))

    def _class(self, name: str, cls: type) -> griffe.Class:
        docstring = self._docstring(cls)
        if issubclass(cls, Exception):
            return griffe.Class(name, docstring=docstring, bases=[base.__name__ for base in cls.__bases__])
        described = griffe.Class(name, docstring=docstring)
        described.set_member("__init__", griffe.Function("__init__", parameters=_parameters(cls.__init__)))
        for key, member in inspect.getmembers(cls):
            if key.startswith("_"):
                continue
            if isinstance(member, property | cached_property):
                described.set_member(key, griffe.Attribute(key, docstring=self._docstring(member)))
            elif inspect.isroutine(member):
                described.set_member(key, self._function(key, member))
        return described

    def _function(self, name: str, function: Any) -> griffe.Function:
        described = griffe.Function(name, parameters=_parameters(function), docstring=self._docstring(function))
        if inspect.ismethod(function):
            described.labels.add("classmethod")
        return described

    def _docstring(self, thing: Any) -> griffe.Docstring | None:
        """The docstring, with links to the public names and the pages that it mentions."""
        if not (text := inspect.getdoc(thing)):
            return None
        text = text.replace("\nOptions:\n", "\nOther Parameters: Options:\n")  # a section that Griffe knows, retitled
        text = PUBLIC_NAME.sub(r"[`\1`][casmhe.\1]", text)
        text = re.sub(r"docs/([\w-]+\.md)", r"[\g<0>](\1)", text)
        return griffe.Docstring(text, **self._parsing)


def _parameters(function: Any) -> griffe.Parameters:
    described = griffe.Parameters()
    for name, parameter in inspect.signature(function).parameters.items():
        default = None if parameter.default is parameter.empty else repr(parameter.default).replace("<factory>", "...")
        kind = griffe.ParameterKind(parameter.kind.description)
        described.add(griffe.Parameter(name, kind=kind, default=default))
    return described
