"""Hosts in network namespaces of this machine, on which MPI's ranks must talk TCP.

The hosts hang on a switch in a namespace of its own, with no route out. The launcher runs there,
as on a login node. It needs root and Debian's iproute2; a delay also needs vde-switch and
vde-wirefilter, and Open MPI needs openmpi-bin.
"""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

# From the range that is set aside for benchmarks.
SUBNET = "198.18.0"
LOGIN = f"{SUBNET}.254"
# Stands in for ssh: `agent [OPTION ...] ADDRESS COMMAND ...`
AGENT = """#!/bin/sh
while [ "${{1#-}}" != "$1" ]; do shift; done
host=${{1##*.}}; shift
exec ip netns exec {prefix}-$host unshare --uts sh -c "hostname host$host; $*"
"""


def can_make_hosts() -> bool:
    probe = f"chess-probe-{os.getpid()}"
    try:
        _run("ip netns add", probe)
    except (OSError, subprocess.CalledProcessError):
        return False
    try:
        _run("ip -n", probe, "link add switch type bridge")
        _run("ip -n", probe, "link add one type veth peer name two")
        _run("ip netns exec", probe, "unshare --uts true")
        return True
    except subprocess.CalledProcessError:
        return False
    finally:
        _run("ip netns delete", probe)


def _run(*words: object) -> str:
    command = " ".join(map(str, words)).split()
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


class Hosts:
    """A context manager for the hosts 1 to `count`, each `delay_ms` away from the switch."""

    def __init__(self, count: int, delay_ms: int = 0) -> None:
        self.count, self._delay_ms = count, delay_ms
        self._prefix = f"chess-{os.urandom(3).hex()}"
        self._switch = f"{self._prefix}-switch"
        self._made: list[str] = []
        self._helpers: list[subprocess.Popen] = []

    def __enter__(self) -> "Hosts":
        self._folder = Path(tempfile.mkdtemp(prefix="chess-hosts-"))
        self._agent = self._folder / "agent"
        self._agent.write_text(AGENT.format(prefix=self._prefix))
        self._agent.chmod(0o755)
        try:
            self._add_namespace(self._switch)
            # Else it takes the address of a port, whose host would reach it though cut off.
            self._ip("link add switch up address 02:00:c6:12:00:fe type bridge")
            self._ip(f"address add {LOGIN}/24 dev switch")
            for host in range(1, self.count + 1):
                self._add_host(host)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        for namespace in self._made:
            _kill_all_in(namespace)
            _run("ip netns delete", namespace)
        for helper in self._helpers:
            helper.communicate()
        shutil.rmtree(self._folder)

    def _ip(self, words: str) -> None:
        _run("ip -n", self._switch, words)

    def _add_namespace(self, name: str) -> None:
        _run("ip netns add", name)
        self._made.append(name)
        _run("ip -n", name, "link set lo up")

    def _add_host(self, host: int) -> None:
        name = f"{self._prefix}-{host}"
        self._add_namespace(name)
        self._ip(f"link add port{host} up type veth peer name eth0 netns {name}")
        _run("ip -n", name, f"address add {SUBNET}.{host}/24 dev eth0")
        _run("ip -n", name, "link set eth0 up")
        if not self._delay_ms:
            self._ip(f"link set port{host} master switch")
            return
        # Not every kernel has netem, so the packets go through a process that holds them back.
        self._ip(f"link add side{host} up type bridge")
        self._ip(f"link set port{host} master side{host}")
        for tap, bridge in ((f"near{host}", f"side{host}"), (f"far{host}", "switch")):
            self._ip(f"tuntap add {tap} mode tap")
            self._ip(f"link set {tap} master {bridge} txqueuelen 10000 up")
        hub, deadline = self._folder / f"hub{host}", time.monotonic() + 10
        self._start_helper(f"vde_switch --hub --tap near{host} --sock {hub}")
        while not (hub / "ctl").exists() and time.monotonic() < deadline:
            time.sleep(0.01)
        self._start_helper(f"wirefilter -v {hub}:tap://far{host} -d {self._delay_ms}")

    def _start_helper(self, words: str) -> None:
        """These programs run until their standard input is closed."""
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        command = ["ip", "netns", "exec", self._switch, *words.split()]
        self._helpers.append(subprocess.Popen(command, stdin=subprocess.PIPE, **quiet))

    def launcher(self, hosts: list[int], library: str = "MPICH") -> list[str]:
        """The words that start a rank on each of `hosts`, with "MPICH" or Debian's "Open MPI"."""
        addresses = ",".join(f"{SUBNET}.{host}" for host in hosts)
        if library == "MPICH":  # It would find the memory that the hosts share.
            words = f"""env UCX_TLS=tcp,self FI_PROVIDER=tcp {Path(sys.executable).parent}/mpiexec
                -launcher rsh -launcher-exec {self._agent} -localhost {LOGIN} -hosts {addresses}"""
        else:
            words = f"""mpirun.openmpi --allow-run-as-root --bind-to none --host {addresses}
                -x MPI4PY_LIBMPI=libmpi.so.40 --mca plm_rsh_agent {self._agent}
                --mca plm_rsh_no_tree_spawn 1 --mca pml ob1 --mca btl tcp,self
                --mca rtc ^hwloc --mca mpi_yield_when_idle 1"""
        return ["ip", "netns", "exec", self._switch, *words.split(), "-n", str(len(hosts))]

    def bytes_sent(self, host: int) -> int:
        """What the host has put on the wire."""
        counter = "cat /sys/class/net/eth0/statistics/tx_bytes"
        return int(_run(f"ip netns exec {self._prefix}-{host}", counter))

    def processes(self, host: int) -> list[int]:
        return _processes_in(f"{self._prefix}-{host}")

    def cut_off(self, host: int) -> None:
        """Drop the host's packets without a word, as a broken switch does."""
        self._ip(f"link set port{host} nomaster")

    def kill(self, host: int) -> None:
        """End the host as a power cut does: the others hear nothing."""
        self.cut_off(host)
        _kill_all_in(f"{self._prefix}-{host}")


def _processes_in(namespace: str) -> list[int]:
    return [int(word) for word in _run("ip netns pids", namespace).split()]


def _kill_all_in(namespace: str) -> None:
    for process in _processes_in(namespace):
        with suppress(ProcessLookupError):
            os.kill(process, signal.SIGKILL)
