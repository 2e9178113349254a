"""Hosts on a private network, each a set of Linux namespaces on this machine. Making them needs root.

The namespaces have no names, and the bridge is inside the first host, so the machine's own network is
never changed. A host's first process waits on a pipe from this one. When the pipe closes, even because
this process was killed, the kernel ends the host's processes and removes its devices and mounts.
"""

import subprocess
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

NAMESPACES = ("--net", "--uts", "--ipc", "--mount")
LOCAL = "local"
"""The folder that has one path on all hosts and other contents on each, as a node's own disk has."""

# The shell stays as process 1, to collect the daemons' orphans.
BOOT = """
hostname "$1"
mount --bind "$2/$1" "$2/$3"
mount --bind "$2/hosts" /etc/hosts
mount --bind "$2/nsswitch.conf" /etc/nsswitch.conf
mount -t tmpfs tmpfs /dev/shm
mount -t sysfs sysfs /sys
ip link set lo up
echo up
read -r _ || true
"""
NAMES_FROM_FILES_ONLY = "passwd: files\ngroup: files\nhosts: files\n"


@dataclass(frozen=True)
class Host:
    pid: int
    """Of the `unshare` that holds its namespaces."""

    def command(self, *words, cwd="/"):
        """The command line that runs `words` on this host."""
        processes = f"--pid=/proc/{self.pid}/ns/pid_for_children"
        enter = ["nsenter", f"--target={self.pid}", *NAMESPACES, processes]
        return [*enter, "env", f"--chdir={cwd}", *map(str, words)]

    def run(self, *words, check=True):
        done = subprocess.run(self.command(*words), capture_output=True, text=True, timeout=60)
        assert done.returncode == 0 or not check, done.stderr
        return done.stdout.strip()

    def ip(self, arguments):
        """Only the network is entered, so that another host can be named by its process."""
        subprocess.run(["nsenter", f"--target={self.pid}", "--net", "ip", *arguments.split()], check=True)

    def bytes_sent(self):
        return int(self.run("cat", "/sys/class/net/eth0/statistics/tx_bytes"))

    def counter(self, protocol, name):
        """One of the kernel's counts of this host's traffic, such as `Udp` and `OutDatagrams`."""
        lines = Path(f"/proc/{self.pid}/net/snmp").read_text().splitlines()
        names, values = (line.split() for line in lines if line.startswith(f"{protocol}:"))
        return int(values[names.index(name)])


@contextmanager
def _booted(name, folder):
    (folder / name).mkdir(exist_ok=True)
    unshare = ["unshare", *NAMESPACES, "--pid", "--fork", "--kill-child", "--mount-proc"]
    with subprocess.Popen(
        [*unshare, "bash", "-ec", BOOT, "boot", name, folder, LOCAL],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        start_new_session=True,  # Ctrl-C goes to the tests alone, which then take the hosts down in order
    ) as holder:
        assert holder.stdout.readline() == b"up\n", f"this machine does not allow the namespaces of {name}"
        yield Host(holder.pid)


@contextmanager
def private_network(names, folder):
    """Hosts by name. Each has one card, `eth0`, and no gateway; the first host's card is the bridge."""
    addresses = {name: f"10.0.0.{number}" for number, name in enumerate(names, start=1)}
    lines = [f"{address} {name}\n" for name, address in addresses.items()]
    (folder / "hosts").write_text("127.0.0.1 localhost\n" + "".join(lines))
    (folder / "nsswitch.conf").write_text(NAMES_FROM_FILES_ONLY)
    (folder / LOCAL).mkdir()
    with ExitStack() as stack:
        hosts = {name: stack.enter_context(_booted(name, folder)) for name in names}
        switch = hosts[names[0]]
        switch.ip("link add eth0 type bridge")
        for name in names[1:]:
            switch.ip(f"link add to-{name} type veth peer name eth0 netns {hosts[name].pid}")
            switch.ip(f"link set to-{name} master eth0 up")
        for name, host in hosts.items():
            host.ip(f"address add {addresses[name]}/24 dev eth0")
            host.ip("link set eth0 up")
        yield hosts
