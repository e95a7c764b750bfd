"""Build a user's own model and store it, in a process of its own.

Its libraries and data then take nothing from the solves' budget, and what it prints goes to standard error.
"""

import hashlib
import importlib.util
import inspect
import json
import os
import pickle
import signal
import subprocess
import sys
import traceback
import warnings
from collections.abc import Callable
from importlib.machinery import SourceFileLoader
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ooc_solver.builder.model import Model
from ooc_solver.errors import InputError, ModelWarning
from ooc_solver.io.loading import read_problem
from ooc_solver.io.store import check_before_writing, open_problem, write_problem
from ooc_solver.io.store.content import named_fingerprint, segments
from ooc_solver.model.naming import suggestion
from ooc_solver.model.problem import Problem
from ooc_solver.pipeline.schema import ModelTable
from ooc_storage import Place, RefusedError, StorageError, is_url, locate

_MODULE = "__model__"  # not "__main__", so that a script's own run is left out
_STDERR = 2


def store_model(model: ModelTable, home: str, stores: Place) -> str:
    """The name in `stores` of the problem that the model gives now, which is a hash of its content.

    `home` is the working folder of the model's code.
    """
    request = model, home, str(stores) if is_url(str(stores)) else os.path.abspath(str(stores))
    with TemporaryDirectory() as folder:
        exchange = Path(folder) / "exchange"
        exchange.write_bytes(pickle.dumps(request))
        command = [sys.executable, "-B", "-P", "-m", __name__, str(exchange)]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        child = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=_STDERR, env=environment)
        try:
            child.wait()
        finally:
            child.terminate()
            child.wait()
        answer = pickle.loads(exchange.read_bytes())
    if isinstance(answer, tuple):  # still the request
        cause = "; the system may have run out of memory" * (child.returncode == -9)
        raise InputError(
            f"{model.file}: the process that builds it ended with code {child.returncode}{cause}"
        )
    if isinstance(answer, BaseException):
        raise answer
    return answer


def build(model: ModelTable) -> Problem:
    """Whatever the user's code raises becomes an InputError that names its line."""
    try:
        made = _function(model)(**model.parameters)
        if isinstance(made, Model):
            return read_problem(made.build(normalize=model.normalize), relax=model.relax)
    except (StorageError, MemoryError):
        raise
    except (Exception, SystemExit) as error:
        raise InputError(_describe(error, model.file)) from None
    if not isinstance(made, Problem):
        wanted = f"{model.function} must return an ooc.Model or a problem"
        raise InputError(f"{model.file}: {wanted}, not {type(made).__name__}")
    return read_problem(made, model.normalize, model.relax)


def _function(model: ModelTable) -> Callable[..., Any]:
    loader = SourceFileLoader(_MODULE, model.file)
    spec = importlib.util.spec_from_file_location(_MODULE, model.file, loader=loader)
    assert spec is not None
    sys.modules[_MODULE] = module = importlib.util.module_from_spec(spec)
    loader.exec_module(module)
    if not callable(function := getattr(module, model.function, None)):
        own = [name for name, value in vars(module).items() if getattr(value, "__module__", "") == _MODULE]
        raise InputError(f"there is no function {model.function!r}{suggestion(model.function, own)}")
    parameters = inspect.signature(function).parameters
    if all(own.kind != own.VAR_KEYWORD for own in parameters.values()):
        for name in (name for name in model.parameters if name not in parameters):
            raise InputError(f"{model.function} has no parameter {name!r}{suggestion(name, parameters)}")
    return function


def _describe(error: BaseException, file: str) -> str:
    """The place is the innermost line in the user's file, or in one beside it."""
    places = [(frame.filename, frame.lineno) for frame in traceback.extract_tb(error.__traceback__)]
    cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    if isinstance(error, SyntaxError):
        places, cause = [*places, (error.filename or "", error.lineno)], f"SyntaxError: {error.msg}"
    own = [place for place in places if os.path.dirname(place[0]) == os.path.dirname(file)]
    return f"{own[-1][0]}, line {own[-1][1]}: {cause}" if own else f"{file}: {cause}"


def _content_name(problem: Problem) -> str:
    """Of all that a result or a change can refer to."""
    digest = hashlib.sha256(named_fingerprint(problem).encode())
    for class_index, node_class in enumerate(problem.classes):
        digest.update(json.dumps(node_class.name).encode())
        for segment in segments(problem, class_index) if problem.is_labelled else ():
            digest.update(json.dumps(problem.labels(segment)).encode())
    return f"model-{digest.hexdigest()[:12]}"


def _store(model: ModelTable, home: str, stores: str) -> str:
    os.chdir(home)
    sys.path.insert(0, os.path.dirname(model.file))
    sys.argv = [model.file]
    problem = build(model)
    store = locate(stores) / (name := _content_name(problem))
    try:
        open_problem(str(store))
    except RefusedError:  # absent or unfinished
        with warnings.catch_warnings(action="ignore", category=ModelWarning):  # the solve will warn
            check_before_writing(problem, store)
        write_problem(problem, store)
    return name


def _serve(exchange: Path) -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that a store's lock is given up
    answer: object
    try:
        answer = _store(*pickle.loads(exchange.read_bytes()))
    except (InputError, RefusedError) as error:
        answer = InputError(str(error))
    except (StorageError, OSError) as error:
        answer = StorageError(str(error))
    except (MemoryError, KeyboardInterrupt) as error:
        answer = MemoryError() if isinstance(error, MemoryError) else KeyboardInterrupt()
    exchange.write_bytes(pickle.dumps(answer))


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
