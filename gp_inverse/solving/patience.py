"""What `solve` does when its loop raises: it saves the runs in flight, and may try again."""

import time
from collections.abc import Callable

from gp_inverse.errors import SetupError
from gp_inverse.learning.supervisor import Supervisor

_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 600.0


def persist(
    loop: Callable[[], None], runner: Supervisor, outage_wait: float, say: Callable[[str], None]
) -> None:
    """`outage_wait` is the seconds that each outage may last. An interruption waits for nothing."""
    successes, deadline, pause = -1, 0.0, _FIRST_PAUSE
    while True:
        try:
            return loop()
        except Exception as error:
            cause = (str(error).strip() or repr(error)).splitlines()[-1]
            if runner.is_working:
                say(f"{cause}\nWaiting for the runs in flight. Ctrl-C gives them up.")
            runner.drain()
            if runner.successes != successes:  # This is a new outage.
                successes, pause = runner.successes, _FIRST_PAUSE
                deadline = time.monotonic() + outage_wait
            if not isinstance(error, SetupError) or (left := deadline - time.monotonic()) <= 0:
                raise
        say(f"The simulator cannot be run ({cause}). Trying again in {min(pause, left):.0f} s.")
        time.sleep(min(pause, left))
        pause = min(2 * pause, _LONGEST_PAUSE)
