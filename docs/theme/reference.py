"""Adjusts what mkdocstrings, which reads the source without running it, finds there."""

import griffe

_MODELS_BASE = "models.system.model.SystemModel"


class AssignedMethods(griffe.Extension):
    """Document the functions that `SystemModel` takes from other modules as its methods."""

    def on_package(self, *, pkg: griffe.Module, **_: object) -> None:
        base = pkg[_MODELS_BASE]
        for name, member in list(base.members.items()):
            if member.is_attribute and member.value is not None:
                first, dot, rest = str(member.value).partition(".")
                base.set_member(name, griffe.Alias(name, base.module.resolve(first) + dot + rest))


class WithoutTypes(griffe.Extension):
    """Leave out the arguments' types, many of which are private. The docstrings describe them."""

    def on_function(self, *, func: griffe.Function, **_: object) -> None:
        for parameter in func.parameters:
            parameter.annotation = None
