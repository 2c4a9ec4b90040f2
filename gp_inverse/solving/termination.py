"""SIGTERM unwinds a study as Ctrl-C does."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

_forking = threading.local()


class Terminated(BaseException):
    """SIGTERM arrived. Not a SystemExit, which a simulator may raise to report its own failure."""


@contextmanager
def sigterm_as_exit() -> Iterator[None]:
    """It does nothing where the caller has a handler of their own."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    _keep_the_handler_from_children()
    signal.signal(signal.SIGTERM, _unwind)
    try:
        yield
    except Terminated:
        raise SystemExit(128 + signal.SIGTERM) from None
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _unwind(*_: object) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # A second one must not cut the clean-up.
    raise Terminated


@cache
def _keep_the_handler_from_children() -> None:
    """`multiprocessing` ends a simulator's children with SIGTERM, and waits for them for ever.

    The signal is held back over a fork, or one that came at once would be lost. Outside a study
    these hooks do nothing.
    """

    def hold_back() -> None:
        _forking.mask = None
        if signal.getsignal(signal.SIGTERM) is _unwind:
            _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])

    def let_through() -> None:
        if _forking.mask is not None:
            signal.pthread_sigmask(signal.SIG_SETMASK, _forking.mask)

    def forget_the_handler() -> None:
        if _forking.mask is not None:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
        let_through()

    if hasattr(os, "register_at_fork"):
        os.register_at_fork(
            before=hold_back, after_in_parent=let_through, after_in_child=forget_the_handler
        )
