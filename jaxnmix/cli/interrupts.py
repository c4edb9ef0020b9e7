"""Ctrl-C ends the process at once, unless a file is being written.

Python runs a signal handler only between its own instructions, and one compilation can take many
seconds. So another thread waits for the signal.
"""

import os
import signal
import socket
import threading
from contextlib import suppress

# Held while a file is written, so that no half-written draft is left behind.
writing = threading.Lock()

_INTERRUPTED = 130


def exit_on_interrupt() -> None:
    # A shell starts a background job with the signal ignored, and means it.
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return
    if threading.current_thread() is not threading.main_thread():
        return
    listener, sender = socket.socketpair()
    sender.setblocking(False)
    signal.set_wakeup_fd(sender.detach())
    signal.signal(signal.SIGINT, lambda *_: None)
    threading.Thread(target=_wait, args=(listener,), daemon=True).start()


def _wait(listener: socket.socket) -> None:
    while listener.recv(1) != bytes([signal.SIGINT]):
        pass
    # A write to a pipe that nobody reads would never finish.
    writing.acquire(timeout=5)
    with suppress(OSError):
        os.write(2, b"\nInterrupted.\n")
    os._exit(_INTERRUPTED)
