"""Reading lowered programs, for the calls on which jaxlib can deadlock."""

import math
import re

_LAPACK_CALL = re.compile(r"custom_call @(lapack_\w+)\(.*: \(tensor<((?:\d+x)*)")


def batched_lapack_calls(text):
    """The LAPACK routines that a StableHLO module calls on more than one matrix at a time."""
    calls = _LAPACK_CALL.findall(text)
    return [name for name, shape in calls if math.prod(map(int, shape.split("x")[:-3])) > 1]


def refuse_batched_lapack():
    """Make every compilation of this process check its program."""
    from jax._src import compiler

    compile_module = compiler.compile_or_get_cached

    def checked(backend, module, *arguments, **options):
        calls = batched_lapack_calls(module.operation.get_asm(large_elements_limit=8))
        assert not calls, f"This program can deadlock on CPU, in {calls}."
        return compile_module(backend, module, *arguments, **options)

    compiler.compile_or_get_cached = checked
