"""Compile hot loops with numba, and keep the machine code on disk wherever that is allowed.

Left to itself, numba optimises each function and makes machine code of it, and then does both
again inside every function that calls it. Here a kernel that another calls stays as LLVM code, and
only those that Python calls are finished. That halves the wait of a first start.
"""

import hashlib
import inspect
import operator
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from typing import Any, TypeVar, cast

import llvmlite.binding as llvm
import numba
from numba import types
from numba.core import codegen, compiler, ir
from numba.core.compiler_machinery import AnalysisPass, register_pass
from numba.core.registry import CPUDispatcher
from numba.core.typed_passes import AnnotateTypes
from numba.core.typing.templates import AbstractTemplate
from numba.extending import lower_builtin

from rdr_stream.collector import collector_paused

Function = TypeVar("Function", bound=Callable[..., Any])

# Division by zero gives infinity, as in NumPy. There is no fastmath: results must repeat exactly.
_OPTIONS = {"nopython": True, "error_model": "numpy", "no_cfunc_wrapper": True, "boundscheck": None}
_COMMON = (
    operator.getitem,
    operator.setitem,
    operator.eq,
    operator.ne,
    operator.add,
    operator.mul,
    len,
)
_VIEWING_INDEX = types.Integer, types.SliceType


def kernel(function: Function) -> Function:
    """Compile `function` at its first call.

    numba caches under NUMBA_CACHE_DIR, beside the source or in the user's cache directory,
    whichever it can write to first. With none of them, each process compiles for itself.
    """
    if numba.config.DISABLE_JIT:
        return function
    # numba names a cache after the function, and checks it against the function's own file only.
    function.__qualname__ += _imported_digest(function.__module__)
    compiled = _Kernel(function, {}, dict(_OPTIONS), pipeline_class=_Compiler)
    with suppress(RuntimeError):
        compiled.enable_caching()
    return cast(Function, compiled)


def entry(function: Function, *arguments: Any) -> Function:
    """Return a kernel's code for arguments of these types. Calling it checks no types.

    Finding a bundle's type takes numba as long as a small plant takes to solve.
    """
    if numba.config.DISABLE_JIT:
        return function
    return cast(Any, function).compile(tuple(map(numba.typeof, arguments)))


class _Kernel(CPUDispatcher):
    def compile(self, signature: Any) -> Any:
        with collector_paused():
            return super().compile(signature)

    @cached_property
    def _numba_type_(self) -> Any:
        """What other kernels see of this one."""
        callee = self
        parts: dict[Any, Any] = {}

        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            part = parts[signature.args]
            context.add_linking_libs([part.library])
            return context.call_internal(builder, part.fndesc, part.signature, values)

        class Call(AbstractTemplate):
            key = callee.py_func

            def generic(self, arguments: Any, keywords: Any) -> Any:
                parameters, arguments = callee.fold_argument_types(arguments, keywords)
                arguments = tuple(map(types.unliteral, arguments))
                if arguments not in parts:
                    parts[arguments] = callee._compile_part(arguments)
                return parts[arguments].signature.replace(pysig=parameters)

        lower_builtin(self.py_func, types.VarArg(types.Any))(lower)
        return types.Function(Call)

    def _compile_part(self, arguments: Any) -> Any:
        flags = compiler.Flags()
        self.targetdescr.options.parse_as_flags(flags, self.targetoptions)
        flags.no_compile = flags.no_cpython_wrapper = True
        return compiler.compile_extra(
            self.typingctx, self.targetctx, self.py_func, arguments, None, flags, {},
            pipeline_class=_Compiler,
        )  # fmt: skip


class _Compiler(compiler.Compiler):
    def define_pipelines(self) -> list[Any]:
        state = self.state
        for operation in _COMMON:
            _remember_types(state.typingctx.resolve_value_type(operation))
        kind = _Part if state.flags.no_compile else _Whole
        state.library = kind(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(state)
        passes.add_pass_after(_Borrow, AnnotateTypes)
        passes.finalize()
        return [passes]


def _remember_types(operation: Any) -> None:
    """Spare numba from asking every container that it knows, at each `array[i]`, if it is meant."""
    if "get_call_type" in vars(operation):
        return
    resolve, known = operation.get_call_type, {}

    def get_call_type(context: Any, arguments: Any, keywords: Any) -> Any:
        plain = (types.Array, types.Number, types.Boolean)
        if keywords or not all(isinstance(argument, plain) for argument in arguments):
            return resolve(context, arguments, keywords)
        key = context, *arguments
        if key not in known:
            known[key] = resolve(context, arguments, keywords)
        return known[key]

    operation.get_call_type = get_call_type


@register_pass(mutates_CFG=False, analysis_only=True)
class _Borrow(AnalysisPass):
    """Count no references in a kernel that neither makes nor returns an array.

    Its caller holds them all. Counting is most of the code, and half the time, of a short kernel.
    """

    _name = "rdr_borrow"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        def counted(kind: Any) -> bool:
            return state.targetctx.data_model_manager[kind].contains_nrt_meminfo()

        def allocates(line: Any) -> bool:
            if isinstance(line, ir.SetItem | ir.StaticSetItem):  # It may copy an overlap aside.
                return counted(state.typemap[line.value.name])
            if not isinstance(line, ir.Assign) or not isinstance(line.value, ir.Expr):
                return isinstance(line, ir.DynamicRaise)
            if not counted(state.typemap[line.target.name]):
                return False
            if line.value.op in ("getitem", "static_getitem"):
                signature = state.calltypes[line.value]
                return not (signature and isinstance(signature.args[1], _VIEWING_INDEX))
            return line.value.op not in ("getattr", "build_tuple", "getiter", "exhaust_iter")

        lines = (line for block in state.func_ir.blocks.values() for line in block.body)
        if not counted(state.return_type) and not any(map(allocates, lines)):
            state.targetctx = state.targetctx.subtarget(enable_nrt=False)
        return False


class _Whole(codegen.JITCodeLibrary):
    """Optimised once, with all its parts. The loops are too short to gain from unrolling."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization = tuning.loop_unrolling = tuning.loop_interleaving = False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


class _Part(_Whole):
    """Code that is only ever linked into other code."""

    def _optimize_final_module(self) -> None:
        # A little tidying here saves more in each kernel that links it.
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.run(self._final_module, self._codegen._pass_builder())

    def _finalize_final_module(self) -> None:
        self._finalized = True


@cache
def _imported_digest(module: str) -> str:
    """Fingerprint the other modules whose kernels and bundles get compiled into this one's."""
    imported = {
        value.__name__ if inspect.ismodule(value) else value.__module__
        for value in vars(sys.modules[module]).values()
        if numba.extending.is_jitted(value)
        or (inspect.isclass(value) and _is_bundle(value))
        or (inspect.ismodule(value) and value.__name__.startswith("rdr_stream."))
    } - {module}
    sources = [_source(name) + _imported_digest(name) for name in sorted(imported)]
    return "_" + hashlib.sha256("".join(sources).encode()).hexdigest()[:8] if sources else ""


def _is_bundle(cls: type) -> bool:
    return hasattr(cls, "_numba_type_")


def _source(module: str) -> str:
    try:
        return inspect.getsource(sys.modules[module])
    except OSError:  # Shipped without source, so it cannot have been edited.
        return ""
