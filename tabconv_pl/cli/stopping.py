"""End on Ctrl-C and SIGTERM with the usual exit status, and say how to go on.

Left alone, Lightning exits with 1 for the one. For the other it exits with 0, which a scheduler takes for success,
and during a conversion it does not stop at all.
"""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

ADVICE = "Run the same command again to resume from the last finished step."


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    terminated = threading.Event()

    def terminate(*_: object) -> None:
        if not terminated.is_set():  # ranks pass the signal on to each other
            terminated.set()
            raise SystemExit

    with ExitStack() as handlers:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):  # after Ctrl-C, Lightning may leave it ignored
                handlers.callback(signal.signal, number, signal.getsignal(number) or signal.SIG_DFL)
            signal.signal(signal.SIGTERM, terminate)  # Lightning calls it after its own
        try:
            yield
        except BaseException as error:
            if not terminated.is_set() and not _comes_from_ctrl_c(error):
                raise
            word, number = ("Terminated", signal.SIGTERM) if terminated.is_set() else ("Interrupted", signal.SIGINT)
            print(f"{word}. {ADVICE}", file=sys.stderr)
            raise SystemExit(128 + number) from None


def _comes_from_ctrl_c(error: BaseException | None) -> bool:
    return error is not None and (isinstance(error, KeyboardInterrupt) or _comes_from_ctrl_c(error.__context__))
