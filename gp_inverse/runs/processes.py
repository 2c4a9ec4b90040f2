"""Ending processes together with all that they started."""

import os
import signal
import threading
import time
from contextlib import suppress

import psutil


def kill_tree(pid: int) -> None:
    """Kill a process, its descendants, and the process groups that any of them leads."""
    family = []
    with suppress(psutil.Error):
        root = psutil.Process(pid)
        family = [root, *root.children(recursive=True)]
    # The root goes first, so that it starts nothing new, unless it is the one doing the killing.
    for member in reversed(family) if pid == os.getpid() else family:
        _kill_group(member.pid)
        with suppress(psutil.Error):
            member.kill()
    _kill_group(pid)  # A group outlives its leader.


def _kill_group(leader: int) -> None:
    if hasattr(os, "killpg"):
        with suppress(OSError):
            os.killpg(leader, signal.SIGKILL)


def follow_parent(parent: int) -> None:
    """Make this process the leader of a group, which ends when the parent does.

    Signals meant for the study are the parent's to handle: if they ended a run here, it would be
    recorded as the simulator's failure.
    """
    if hasattr(os, "setpgid"):
        with suppress(OSError):
            os.setpgid(0, 0)
    for number in (signal.SIGINT, signal.SIGTERM):
        # Not SIG_IGN, which programs that the simulator starts would inherit.
        signal.signal(number, lambda *_: None)

    def watch() -> None:
        with suppress(psutil.Error):
            watched = psutil.Process(parent)
            while watched.is_running() and watched.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.2)
        kill_tree(os.getpid())

    threading.Thread(target=watch, daemon=True).start()
