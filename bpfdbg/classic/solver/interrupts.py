"""Letting a signal end a question promptly.

Python runs signal handlers on the main thread only, and never during a call into Z3. An exception that they raise
inside Z3's bindings is lost in a destructor, or comes out as a ctypes error. So each question is worked on by a thread
of its own, while the main thread does nothing but wait. One question is asked at a time.
"""

import functools
import threading
import time
from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar

import z3

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_RETRY_SECONDS = 0.02
_abandoned = threading.Event()
_checking: list[Any] = []
"""The Z3 solver that is at work, if one is."""


class AbandonedError(Exception):
    """Unwinds a question whose answer nobody waits for."""


class _Worker(threading.Thread, Generic[Result]):
    """concurrent.futures would do, but importing it takes longer than answering a small question."""

    def __init__(self, question: Callable[[], Result]) -> None:
        super().__init__()
        self._question = question
        self._finished = threading.Event()
        self._failure: BaseException | None = None

    def run(self) -> None:
        try:
            self._answer = self._question()
        except BaseException as failure:  # noqa: BLE001 - `answer` raises it again
            self._failure = failure
        self._finished.set()

    def answer(self) -> Result:
        self._finished.wait()  # a signal during `join` would leave the thread marked as ended
        if self._failure:
            raise self._failure
        return self._answer


def interruptible(question: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    @functools.wraps(question)
    def ask(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        z3.Z3_enable_concurrent_dec_ref(z3.main_ctx().ref())  # the garbage collector may run on either thread
        _abandoned.clear()
        worker = _Worker(functools.partial(question, *arguments, **options))
        try:
            worker.start()
            return worker.answer()
        finally:
            _abandon()
            if worker.is_alive():
                worker.join()
            _abandoned.clear()

    return ask


def _abandon() -> None:
    """Z3 ignores an interruption that comes just before it starts, so it is asked until it has stopped."""
    _abandoned.set()
    while working := _checking.copy():
        z3.Z3_solver_interrupt(working[0].ctx.ref(), working[0].solver)
        time.sleep(_RETRY_SECONDS)


def stop_if_abandoned() -> None:
    if _abandoned.is_set():
        raise AbandonedError


def check(solver: Any, assumptions: list[Any]) -> Any:
    """`solver.check`, which ends early if the question is abandoned."""
    solver.set("ctrl_c", False)  # or Z3 would take the signal for itself
    _checking.append(solver)
    try:
        stop_if_abandoned()
        answer = solver.check(*assumptions)
    finally:
        _checking.clear()
    stop_if_abandoned()
    return answer
