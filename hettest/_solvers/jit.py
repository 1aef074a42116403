"""The two decorators that compile hettest's inner loops."""

import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

_njit: Any = numba.njit  # its annotations omit some options

if getattr(numba.config, "DISABLE_JIT", False):
    raise ImportError("hettest's solvers run only when compiled: unset NUMBA_DISABLE_JIT.")


def kernel(function: Callable[..., Any]) -> Any:
    """Compile, on first use, a function that Python calls. It releases the GIL.

    The machine code is cached on disk, if any cache directory is writable. Its name holds a
    digest of every hettest module that the kernel's module takes a function from, directly or
    not, so a change in a callee's file is noticed. Division by zero gives inf or NaN.
    """
    digest = hashlib.sha256()
    for name in sorted(_modules_used(function.__module__, set())):
        digest.update(_source(name))
    function.__qualname__ += "_" + digest.hexdigest()[:10]
    compiled = _njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)
    with suppress(RuntimeError):  # nowhere to write
        compiled._cache = _Cache(function)
    return compiled


def routine(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call and that allocates nothing.

    It gets no reference counting and no Python wrapper, so it is quick to compile and to call.
    Python must never call it.
    """
    wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    compiled = _njit(error_model="numpy", _nrt=False, **wrappers)(function)
    resolve = compiled.get_call_template
    # Without this, every constant argument would compile its own copy.
    compiled.get_call_template = lambda args, kws: resolve(
        tuple(numba.types.unliteral(arg) for arg in args), kws
    )
    return compiled


class _Cache(FunctionCache):
    """Numba's cache, made quick to load and unable to fail a computation."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Numba would first import its whole compiler, and SciPy's BLAS, which takes ten times as
        # long as the rest. Finished code needs only the memory allocator.
        rtsys.initialize(target_context)
        try:
            return self._load_overload(sig, target_context)
        except Exception:  # a damaged file can raise nearly anything when it is unpickled
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # the disk is full, or the directory is not ours
            super().save_overload(sig, data)


def _modules_used(name: str, found: set[str]) -> set[str]:
    found.add(name)
    for value in list(getattr(sys.modules.get(name), "__dict__", {}).values()):
        home = getattr(value, "__module__", None) or ""
        if home.startswith("hettest._solvers.") and home not in found:
            _modules_used(home, found)
    return found


@cache
def _source(module: str) -> bytes:
    try:
        return Path(getattr(sys.modules.get(module), "__file__", None) or "").read_bytes()
    except OSError:
        return b""


class _Announcer(event.Listener):
    """Explains the pause, once. Numba sends this event only after a cache miss."""

    spoken = False

    def on_start(self, event: Any) -> None:
        ours = event.data["dispatcher"].py_func.__module__.startswith("hettest.")
        if ours and not self.spoken and sys.stderr is not None:
            self.spoken = True
            print("hettest: compiling for this machine (first use only)...", file=sys.stderr)

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
