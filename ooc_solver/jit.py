"""How kernels are compiled and cached. This is the only module that uses numba's private API."""

import hashlib
import os
import pickle
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any, ClassVar, TypeVar, cast

import numba
import numpy as np
from llvmlite import binding, ir
from numba import extending
from numba.core import cgutils
from numba.core.codegen import JITCodeLibrary, get_host_cpu_features
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])

_KERNELS = re.compile(rb"\n@((vector_)?(kernel|inlined)|intrinsic)\n")
_VECTOR_MATH = {"contract", "reassoc", "nsz", "nnan", "ninf"}
_HAS_OWN_PASSES = numba.version_info.short >= (0, 68)  # earlier ones drive LLVM by other calls

cache_failures: list[Exception] = []  # why this process could not save some kernels


def kernel_sources() -> list[Path]:
    """The files that compiled code depends on. Kernels have the constants of runs.py compiled in."""
    paths = sorted(Path(__file__).parent.rglob("*.py"))
    return [
        path for path in paths if path.name in ("jit.py", "runs.py") or _KERNELS.search(path.read_bytes())
    ]


@cache
def cache_folder() -> Path:
    """One for each CPU, Python and install, so that what a folder holds is what this process would load.

    The sources count too, since numba alone misses a change in a callee's file.
    """
    cpu = numba.config.CPU_NAME or binding.get_host_cpu_name()  # type: ignore[attr-defined]
    features = numba.config.CPU_FEATURES or get_host_cpu_features()  # type: ignore[attr-defined]
    digest = hashlib.sha256(f"{numba.__version__} {sys.version} {cpu} {features}".encode())
    for path in kernel_sources():
        digest.update(f"{path} {path.stat().st_mtime}".encode(errors="replace") + path.read_bytes())
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("NUMBA_CACHE_DIR") or home, "ooc-solver", digest.hexdigest()[:16])


@cache
def can_cache() -> bool:
    """Numba reads a cache only where it can also write."""
    try:
        cache_folder().mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=cache_folder()).close()
    except OSError as error:
        cache_failures.append(error)
        return False
    return True


def _with_tolerant_cache(dispatcher: Any) -> Any:
    """A cache that cannot be read or written costs a compilation, and never the solve."""
    store = dispatcher._cache
    save = store.save_overload

    def load(signature: Any, context: Any) -> Any:
        rtsys.initialize(context)  # numba's own method also imports all that it might compile, for 0.3 s
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            found = store._load_overload(signature, context)
            # Two processes that save different signatures at once may give them the same file.
            return found if found and found.signature.args == tuple(signature) else None

    def try_to_save(signature: Any, compiled: Any) -> None:
        try:
            save(signature, compiled)
        except (OSError, EOFError, pickle.UnpicklingError) as error:  # saving reads the index first
            cache_failures.append(error)

    store.load_overload, store.save_overload = load, try_to_save
    return dispatcher


class _KernelLibrary(JITCodeLibrary):
    """Optimised once, with all that it calls. Numba's own takes three rounds at each level of calls."""

    def _optimize_functions(self, module: Any) -> None:
        """Only enough to make the code small before it is copied into callers."""
        module.data_layout = self._codegen._data_layout
        passes = binding.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_instruction_combine_pass()
        passes.run(module, self._codegen._pass_builder())

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration and function.linkage == binding.Linkage.linkonce_odr:
                function.linkage = binding.Linkage.internal  # a callee
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _CalleeLibrary(_KernelLibrary):
    """Never machine code by itself: it is only linked into its callers."""

    codegen: Any = SimpleNamespace(set_env=lambda *_: None)  # so no variable holds its environment

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _KernelCompiler(Compiler):
    def define_pipelines(self) -> Any:
        state = self.state
        library = _CalleeLibrary if state.flags.no_cpython_wrapper else _KernelLibrary
        state.library = library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        return super().define_pipelines()


class _KernelDispatcher(CPUDispatcher):
    """What Python calls. Other kernels get `callee` in its place, which needs no wrapper."""

    callee: Any
    noted: ClassVar[list[partial[Any]] | None] = None

    @property
    def _numba_type_(self) -> Any:
        return numba.types.Dispatcher(self.callee)

    def _compile_for_args(self, *arguments: Any) -> Any:
        if self.noted is None:
            return super()._compile_for_args(*arguments)  # type: ignore[misc]
        self.noted.append(partial(self.compile, tuple(map(self.typeof_pyval, arguments))))
        return _stand_in


def _stand_in(*arguments: Any) -> int:
    """Leaves ones, by which its caller can divide, and gives zero, which ends an iterative solve."""
    for argument in arguments:
        if isinstance(argument, np.ndarray) and argument.dtype == float and argument.flags.writeable:
            argument.fill(1.0)
    return 0


@contextmanager
def dry_run(compilations: list[partial[Any]]) -> Iterator[None]:
    """In every thread, a kernel that is not loaded only adds its compilation to the list."""
    _KernelDispatcher.noted = compilations
    try:
        yield
    finally:
        _KernelDispatcher.noted = None


def _dispatcher(function: Callable[..., Any], fastmath: set[str], **others: bool) -> Any:
    # Kernels allocate nothing, so they need no reference counts, which threads would contend for.
    options: dict[str, Any] = dict(nogil=True, error_model="numpy", fastmath=fastmath, _nrt=False)
    options |= dict(no_cfunc_wrapper=True, pipeline_class=_KernelCompiler if _HAS_OWN_PASSES else Compiler)
    options.update(others)
    return numba.njit(**options)(function)


def _cached_dispatcher(function: Callable[..., Any], fastmath: set[str]) -> Any:
    if not can_cache():
        return _dispatcher(function, fastmath)
    default, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(cache_folder())  # type: ignore[attr-defined]
    try:
        return _with_tolerant_cache(_dispatcher(function, fastmath, cache=True))
    except RuntimeError:  # the function has no source file, or the disk has filled up since
        return _dispatcher(function, fastmath)
    finally:
        numba.config.CACHE_DIR = default  # type: ignore[attr-defined]


def _compile(function: Function, fastmath: set[str], inline: bool = False) -> Function:
    callee = _dispatcher(function, fastmath, no_cpython_wrapper=True, forceinline=inline)
    if inline:
        return cast(Function, callee)
    dispatcher = _cached_dispatcher(function, fastmath)
    if isinstance(dispatcher, CPUDispatcher):  # unless NUMBA_DISABLE_JIT is set
        dispatcher.__class__ = _KernelDispatcher
        cast(_KernelDispatcher, dispatcher).callee = callee
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """Compile with sums in the order written, and with infinities and NaN intact."""
    return _compile(function, {"contract"})


def inlined(function: Function) -> Function:
    """A part of other kernels, which Python cannot call."""
    return _compile(function, {"contract"}, inline=True)


def vector_kernel(function: Function) -> Function:
    """Compile so that sums and maxima vectorise. The data must be finite."""
    return _compile(function, _VECTOR_MATH)


def vector_inlined(function: Function) -> Function:
    return _compile(function, _VECTOR_MATH, inline=True)


signed: Callable[[Any], int] = cast(Any, numba.int64)  # so that a kernel is compiled for one type of index


def intrinsic(function: Callable[..., Any]) -> Any:
    """Numba's decorator, whose result is called without the typing context."""
    return extending.intrinsic(function)


def call_llvm(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Emit a call of an LLVM function, inside an intrinsic."""
    function_type = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, function_type, name), arguments)


@intrinsic
def by_reference(typing_context: Any, value: Any) -> Any:
    """The address of a copy of a scalar on the stack, as Fortran takes its arguments."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(cgutils.alloca_once_value(builder, arguments[0]), cgutils.voidptr_t)

    return numba.types.voidptr(value), generate


@intrinsic
def larger(typing_context: Any, first: Any, second: Any) -> Any:
    """`max` of two finite floats, in the one form that LLVM vectorises in a reduction."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        double = arguments[0].type
        function_type = ir.FunctionType(double, [double, double])
        maximum = builder.module.declare_intrinsic("llvm.maxnum", [double], function_type)
        return builder.call(maximum, arguments, fastmath=("nnan", "nsz"))

    return numba.float64(numba.float64, numba.float64), generate
