"""Ending a job when one of its hosts dies or is cut off, where MPI would wait for ever.

The ranks form a ring of idle TCP connections, which the kernels probe. A kernel answers however
busy or suspended its ranks are, so no computation is too long. A thread of each rank sleeps on its
two connections. When one breaks, it sends word round the ring and ends the process.
"""

import logging
import os
import selectors
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import NamedTuple

from chess_cli.errors import InputError, MachineError
from chess_cli.parallel.communicator import Communicator

# Long enough for a switch to find a new route, and short enough that the job ends within a
# minute, though its launcher may take half of that to give up on the host.
SILENCE_SECONDS = 20
# Slurm, PBS, LSF and Flux end a job that has lost a host, and their site has chosen how long a
# silence may last. The network that we probe may also not be the one that MPI uses.
_SCHEDULERS = ("SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID", "FLUX_JOB_ID")
_PROBES = 4
# Time for two attempts to connect, through a network that drops the first.
_CONNECTING_SECONDS = 3.0
# A launcher that is ending the job gets this long to do so, before a host is blamed. The other
# ranks outlast rank 0, since the launcher may kill it as soon as one of them has left.
_GRACE_SECONDS, _OTHERS_GRACE_SECONDS = 1.5, 4.0
_GOODBYE, _LOST, _TOLD = b"goodbye", b"lost ", b"told"
_SIOCGIFADDR = 0x8915  # From linux/sockios.h.


class _Card(NamedTuple):
    """How to reach a rank, and prove to be its neighbour."""

    name: str
    addresses: list[str]
    port: int
    token: bytes


class Watch:
    """A context manager. Entering is collective, and does nothing in a job on one host, or
    unasked under a scheduler.

    `last_words(error, speak)` is called on another thread. One rank is told to speak, or two
    if rank 0 is lost.
    """

    def __init__(
        self, comm: Communicator, last_words: Callable[[MachineError, bool], None]
    ) -> None:
        self._comm, self._last_words = comm, last_words
        #: Each connection, and the name of the rank at its other end.
        self._peers: dict[socket.socket, str] = {}
        self._is_over = False

    def __enter__(self) -> None:
        comm = self._comm
        if comm.ranks_on_node == comm.size or sys.platform != "linux":
            return
        if not (seconds := comm.min(_silence_seconds())):
            return
        self._connect()
        if comm.min(len(self._peers)) < 2:
            self._leave()
            logging.getLogger("chess_cli").warning(
                "The hosts cannot reach each other by TCP, so the loss of one may go unnoticed. "
                "Set CHESS_HOST_TIMEOUT=0 to skip the attempt."
            )
            return
        for peer in self._peers:
            _keep_probing(peer, seconds)
        threading.Thread(target=self._watch, name="chess-watch", daemon=True).start()

    def __exit__(self, *_: object) -> None:
        self._leave()

    def _leave(self) -> None:
        self._is_over = True
        self._tell(_GOODBYE)
        for peer in self._peers:
            with suppress(OSError):
                peer.shutdown(socket.SHUT_RDWR)  # It wakes the thread.

    def _connect(self) -> None:
        comm = self._comm
        with socket.create_server(("", 0)) as listener:
            name = f"rank {comm.rank} on {socket.gethostname()}"
            mine = _Card(name, _addresses(), listener.getsockname()[1], os.urandom(16))
            cards = comm.allgather(mine)
            before, after = cards[comm.rank - 1], cards[(comm.rank + 1) % comm.size]
            # Addresses that both hosts have, such as a container bridge's, lead nowhere.
            foreign = [address for address in after.addresses if address not in mine.addresses]
            with suppress(OSError):
                self._peers[_call(foreign or ["127.0.0.1"], after)] = after.name
            with suppress(OSError):
                self._peers[_answer(listener, mine.token)] = before.name

    def _tell(self, line: bytes, but: object = None) -> None:
        for peer in self._peers.keys() - {but}:
            with suppress(OSError):
                peer.send(line + b"\n", socket.MSG_NOSIGNAL)

    def _watch(self) -> None:
        is_first, selector = self._comm.rank == 0, selectors.DefaultSelector()
        for peer in self._peers:
            selector.register(peer, selectors.EVENT_READ, peer)
        lost, speak, deadline = "", is_first, None
        while deadline is None or time.monotonic() < deadline:
            for key, _ in selector.select(deadline and deadline - time.monotonic()):
                lines = _lines(key.data)
                if not lines or _GOODBYE in lines:
                    selector.unregister(key.data)
                if not lines and not lost:
                    lines, speak = [_LOST + self._peers[key.data].encode()], True
                for line in lines:
                    if line == _TOLD and not is_first:
                        self._tell(line, but=key.data)
                        speak = False
                    elif line.startswith(_LOST) and not lost:
                        self._tell(line, but=key.data)
                        lost = line.removeprefix(_LOST).decode(errors="replace")
            if self._is_over or not (lost or selector.get_map()):
                return
            if lost and deadline is None:
                deadline = time.monotonic() + (
                    _GRACE_SECONDS if is_first else _OTHERS_GRACE_SECONDS
                )
                if is_first:
                    self._tell(_TOLD)
        error = MachineError(
            f"Contact with {lost} is lost: it has died, or its host is cut off. Earlier outputs "
            "are unchanged. Run again; with --checkpoint the job resumes, on any number of hosts."
        )
        try:
            self._last_words(error, speak)
        finally:
            os._exit(error.exit_code)


def _silence_seconds() -> int:
    """0 turns the watch off."""
    value = os.environ.get("CHESS_HOST_TIMEOUT", "").strip()
    if not value:
        return 0 if any(name in os.environ for name in _SCHEDULERS) else SILENCE_SECONDS
    if not value.isdecimal():
        raise InputError(f"CHESS_HOST_TIMEOUT is {value}. Give whole seconds, or 0 for no limit.")
    return int(value)


def _addresses() -> list[str]:
    """This host's IPv4 addresses, from its interfaces: its name may not resolve, or not to them."""
    import fcntl

    found = []
    with socket.socket() as probe:
        for _, interface in socket.if_nameindex():
            with suppress(OSError):
                answer = fcntl.ioctl(probe, _SIOCGIFADDR, os.fsencode(interface).ljust(40, b"\0"))
                found.append(socket.inet_ntoa(answer[20:24]))
    return [address for address in found if not address.startswith("127.")]


def _call(addresses: list[str], card: _Card) -> socket.socket:
    """A connection to whichever address answers first."""
    with ExitStack() as stack, selectors.DefaultSelector() as selector:
        for address in addresses:
            attempt = stack.enter_context(socket.socket())
            attempt.setblocking(False)
            attempt.connect_ex((address, card.port))
            selector.register(attempt, selectors.EVENT_WRITE, attempt)
        while selector.get_map() and (ready := selector.select(_CONNECTING_SECONDS)):
            attempt = selector.unregister(ready[0][0].fileobj).data
            with suppress(OSError):
                attempt.send(card.token, socket.MSG_NOSIGNAL)
                return attempt.dup()
    raise TimeoutError


def _answer(listener: socket.socket, token: bytes) -> socket.socket:
    """The connection that shows the token."""
    deadline = time.monotonic() + 2 * _CONNECTING_SECONDS
    while (left := deadline - time.monotonic()) > 0:
        listener.settimeout(left)
        with listener.accept()[0] as caller, suppress(OSError):
            caller.settimeout(_CONNECTING_SECONDS)
            if caller.recv(len(token)) == token:
                return caller.dup()
    raise TimeoutError


def _keep_probing(connection: socket.socket, seconds: int) -> None:
    """Let the connection break once the other kernel has been silent for about that long."""
    pause = min(max(seconds // (_PROBES + 1), 1), 3600)
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for option, value in (
        (socket.TCP_KEEPIDLE, pause),
        (socket.TCP_KEEPINTVL, pause),
        (socket.TCP_KEEPCNT, _PROBES),
    ):
        connection.setsockopt(socket.IPPROTO_TCP, option, value)


def _lines(connection: socket.socket) -> list[bytes]:
    """What has arrived; nothing if the connection is broken. Lines are too short to be split."""
    try:
        return connection.recv(4096).splitlines()
    except OSError:
        return []
