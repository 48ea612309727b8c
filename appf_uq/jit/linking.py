"""Compiling a kernel and all that it calls as one unit.

By default numba optimises each function with all its callees and makes machine code of it, so the
innermost ones are worked on at every level above them. Here a part stays LLVM's source until its
kernel links it, which is several times quicker.
"""

import logging
from functools import cache
from types import FunctionType
from typing import Any

from llvmlite import binding as llvm
from numba import types
from numba.core import compiler, config
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.extending import lower_builtin
from tqdm import tqdm

from appf_uq.jit.bundles import mark_bundles
from appf_uq.jit.vectors import declare

_bars: list[Any] = []
"""That of the kernel which is being compiled. numba compiles one at a time."""


class _Part(JITCodeLibrary):
    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            mark_bundles(function)
            if not (function.is_declaration or "alwaysinline" in function.attributes):
                function.attributes.add("noinline")
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = str(self.codegen.target_data)

    def finalize(self) -> None:
        self._finalized = True

    def with_callees(self) -> list[JITCodeLibrary]:
        return [self, *dict.fromkeys(self._linking_libraries)]


class _Whole(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr:
                function.linkage = llvm.Linkage.internal
        # Kernels spell out their vectors, so looking for more only takes time.
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization = tuning.slp_vectorization = False
        tuning.loop_unrolling = tuning.loop_interleaving = False
        passes = llvm.create_pass_builder(self.codegen._tm, tuning)  # noqa: SLF001
        passes.getModulePassManager().run(self._final_module, passes)


class KernelCompiler(compiler.Compiler):
    """It shows its progress, since compiling looks like a hang."""

    def compile_extra(self, function: Any) -> Any:
        _say_compiling()
        parts, title = len(parts_of(function)), f"Compiling {function.__name__}"
        with tqdm(desc=title, total=parts, unit="part", delay=2, leave=False, disable=None) as bar:
            _bars.append(bar)
            try:
                return super().compile_extra(function)
            finally:
                _bars.pop()

    def define_pipelines(self) -> Any:
        state = self.state
        state.library = _Whole(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        return super().define_pipelines()


@cache
def _say_compiling() -> None:
    logging.getLogger("appf_uq").info("Compiling the solver for this machine. That is done once.")


def parts_of(kernel: Any) -> list[Any]:
    """The kernel, and the functions that it calls at any depth."""
    functions = [kernel]
    for function in functions:
        for value in map(function.__globals__.get, function.__code__.co_names):
            if isinstance(value, FunctionType) and "inlined" in vars(value):
                functions += [] if value in functions else [value]
    return functions


def link_into_kernels(function: Any, *, inlined: bool) -> Any:
    """Let kernels call a function. It is compiled once for each list of argument types."""

    @cache
    def compiled(*kinds: types.Type) -> Any:
        flags = compiler.Flags()
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.nrt, flags.error_model, flags.forceinline = False, "numpy", inlined
        flags.boundscheck = bool(config.BOUNDSCHECK)
        typing, target = cpu_target.typing_context, cpu_target.target_context
        if (bar := _bars[-1]).n < bar.total:  # A part may be compiled for several types.
            bar.update()
        part = _Part(target.codegen(), function.__qualname__)
        return compiler.compile_extra(typing, target, function, kinds, None, flags, {}, part)

    @lower_builtin(function, types.VarArg(types.Any))
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        callee = compiled(*signature.args)
        context.add_linking_libs(callee.library.with_callees())
        return context.call_internal(builder, callee.fndesc, callee.signature, values)

    declare(function, lambda *kinds: compiled(*map(types.unliteral, kinds)).signature)
    function.inlined = inlined
    return function
