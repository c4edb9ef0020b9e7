"""Runs `sharded_fit` as two processes. Start it in new network and host-name namespaces."""

import fcntl
import socket
import struct
import subprocess
import sys

SET_INTERFACE_FLAGS, UP = 0x8914, 1

if __name__ == "__main__":
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        sys.exit("This must run in a namespace that has only loopback.")
    with socket.socket() as control:
        fcntl.ioctl(control, SET_INTERFACE_FLAGS, struct.pack("16sH22x", b"lo", UP))
    socket.sethostname("localhost")
    if "--check" not in sys.argv:
        command = [sys.executable, "-m", "tests.embedding.sharded_fit"]
        processes = [subprocess.Popen([*command, number]) for number in "01"]
        sys.exit(any([process.wait() for process in processes]))  # noqa: C419
