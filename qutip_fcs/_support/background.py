"""Runs a long call into compiled code in another thread, so that this one hears Ctrl-C."""

import threading
import weakref
from collections.abc import Callable
from typing import Any

# A wait with no timeout does not hear Ctrl-C on every platform.
_POLL_SECONDS = 0.2


class Background:
    """Holds the result of `call`, which runs in a thread of its own if it is `long`.

    SuperLU's memory belongs to the thread that allocated it. So the thread lives as long as this
    object does, and is the one to drop the result.
    """

    def __init__(self, call: Callable[[], Any], *, long: bool) -> None:
        self._results: list[Any] = [] if long else [call()]
        if not long:
            return
        done, released = threading.Event(), threading.Event()
        calls, results, failures = [call], self._results, []

        def run_and_hold() -> None:
            try:
                results.append(calls.pop()())
            except Exception as error:
                failures.append(error)
            done.set()
            released.wait()
            results.clear()

        thread = threading.Thread(target=run_and_hold, daemon=True)

        def release() -> None:
            released.set()
            # Freeing the factors while the interpreter shuts down would spoil its exit code.
            if done.is_set() and thread is not threading.current_thread():
                thread.join()

        thread.start()
        weakref.finalize(self, release).atexit = False
        while not done.wait(_POLL_SECONDS):
            pass
        if failures:
            raise failures.pop()

    @property
    def result(self) -> Any:
        return self._results[0]
