"""Runs sequences from standard input, and prints what each step observed.

The same program runs on the plain kernel and under Slim. Addresses and ports are reported by
name, so that the two outputs can be compared as they are.
"""

import ctypes
import fcntl
import json
import os
import resource
import select
import signal
import socket
import struct
import sys
import threading
import time

from calls import BAD_POINTER, call, failed, getsockopt, pack_address, setsockopt, unpack_address
from generate import OPTIONS, PORTS

OWN, OWN6 = sys.argv[1:3]
HOSTS = {"any": "0.0.0.0", "lo": "127.0.0.1", "lo2": "127.0.0.2", "own": OWN, "any6": "::",
         "lo6": "::1", "own6": OWN6, "mapped-lo": "::ffff:127.0.0.1", "mapped-own": f"::ffff:{OWN}"}
NAMES = {host: name for name, host in HOSTS.items()}
ACCEPT_FLAGS = {"": 0, "nonblock": socket.SOCK_NONBLOCK, "cloexec": socket.SOCK_CLOEXEC,
                "both": socket.SOCK_NONBLOCK | socket.SOCK_CLOEXEC, "invalid": 1}
EVENTS = {"in": select.EPOLLIN | select.EPOLLRDHUP, "out": select.EPOLLOUT,
          "both": select.EPOLLIN | select.EPOLLOUT,
          "": 0, "edge": select.EPOLLET, "oneshot": select.EPOLLONESHOT}
FACTS = ["SO_TYPE", "SO_DOMAIN", "SO_PROTOCOL", "SO_ACCEPTCONN"]
# How long a call may block before a signal ends it.
BLOCKED = 0.025


class Background(threading.Thread):
    """A blocking accept in another thread, on a descriptor of its own."""

    def __init__(self, fd, slot):
        super().__init__()
        self.fd, self.slot, self.result = fd, slot, None

    def run(self):
        self.result = call("accept", self.fd, None, None)

    def is_blocked(self):
        try:
            with open(f"/proc/self/task/{self.native_id}/syscall") as file:
                return file.read().split()[1:4] == [hex(self.fd), "0x0", "0x0"]
        except OSError:
            return False


class Run:
    def __init__(self, base, barrier, couriers):
        self.base, self.barrier, self.couriers = base, barrier, couriers
        self.fds, self.ports, self.notes = {}, {}, []
        self.epolls = [select.epoll(), select.epoll()]
        self.background = None
        # A blocked accept takes its descriptor at the start, and under Slim at the end. So it
        # affects neither the numbers of others nor who runs out (docs/compatibility.md).
        self.numbers_comparable = True

    def settle(self):
        """Slim acts on a close just after it. This trapped call waits until it has."""
        self.barrier.listen(1)

    def store(self, slot, fd):
        if not failed(fd):
            self.close(slot)
            self.fds[slot] = fd
        return fd if failed(fd) or self.numbers_comparable else "a descriptor"

    def fd(self, slot):
        return self.fds.get(slot, 900)

    def name(self, data):
        host, port, rest = unpack_address(data)
        if 0 <= port - self.base <= PORTS:
            port = f"port {port - self.base}"
        elif port:
            port = self.ports.setdefault(port, f"automatic {len(self.ports)}")
        return [NAMES.get(host, host), port, rest]

    def address(self, host, port):
        return pack_address(HOSTS[host], 0 if port == "auto" else self.base + port)

    def bounded(self, seconds, *args):
        """Makes a call that may block, and interrupts it if it does."""
        if threading.current_thread() is not threading.main_thread():
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGALRM])
        signal.setitimer(signal.ITIMER_REAL, seconds, seconds)
        result = call(*args)
        signal.setitimer(signal.ITIMER_REAL, 0)
        return result

    def step(self, operation, *args):
        return getattr(self, operation.replace("-", "_").replace("pass", "pass_on"))(*args)

    def socket(self, slot, family, nonblocking, cloexec):
        kind = socket.SOCK_STREAM | nonblocking * socket.SOCK_NONBLOCK
        kind |= cloexec * socket.SOCK_CLOEXEC
        family = socket.AF_INET if family == 4 else socket.AF_INET6
        return self.store(slot, call("socket", family, kind, 0))

    def setsockopt(self, slot, name, value):
        return setsockopt(self.fd(slot), name, value)

    def bind(self, slot, host, port):
        address = self.address(host, port)
        if self.is_host_socket(slot):
            self.notes.append("host socket")
        return call("bind", self.fd(slot), address, len(address))

    def listen(self, slot, backlog):
        if self.is_host_socket(slot):
            self.notes.append("host socket")
        return call("listen", self.fd(slot), backlog)

    def is_host_socket(self, slot):
        fds = self.fd(slot), self.barrier.fileno()
        cookies = [getsockopt(fd, "SO_NETNS_COOKIE") for fd in fds]
        return slot in self.fds and cookies[0] != cookies[1]

    def connect(self, slot, host, port, quirk):
        address = self.address(host, port)
        length = {"short": len(address) - 5, "long": 100, "negative": -1}.get(quirk, len(address))
        pointer = BAD_POINTER if quirk == "unreadable" else address + bytes(100)
        result = self.bounded(BLOCKED, "connect", self.fd(slot), pointer, length)
        if self.is_host_socket(slot):
            self.notes.append("fast")
        elif result in (0, "EINPROGRESS", "EINTR") and not self.poll(slot) & select.POLLHUP:
            self.notes.append("ordinary")
        return result

    def disconnect(self, slot):
        return call("connect", self.fd(slot), bytes(16), 16)

    def accept(self, slot, new, flags, size):
        buffer = ctypes.create_string_buffer(b"\xee" * 64)
        length = ctypes.c_int({"short": 2, "zero": 0, "negative": -1}.get(size, 64))
        pointer = {"none": None, "unwritable": BAD_POINTER}.get(size, buffer)
        # An accept that will block need not do so for long, unless it is to time out.
        times_out = getsockopt(self.fd(slot), "SO_RCVTIMEO") == 4000 << 64
        idle = self.poll(slot) == 0 and not times_out
        args = self.fd(slot), pointer, ctypes.byref(length), ACCEPT_FLAGS[flags]
        blocking = slot in self.fds and os.get_blocking(self.fds[slot])
        fd = self.bounded(0.001 if idle and blocking else 1, "accept4", *args)
        self.settle()
        if failed(fd):
            return fd
        address = self.name(buffer.raw) if size == "whole" else buffer.raw[:6].hex()
        return [self.store(new, fd), length.value, address]

    def accept_in_background(self, slot, new):
        self.interrupt(0)
        timed = getsockopt(self.fd(slot), "SO_RCVTIMEO") != 0
        if slot in self.fds and not timed and getsockopt(self.fds[slot], "SO_ACCEPTCONN") == 1:
            self.background = Background(fcntl.fcntl(self.fds[slot], fcntl.F_DUPFD, 800), new)
            self.background.start()
            self.numbers_comparable = False

    def rest(self):
        """Waits until the background accept has returned, or is waiting for a connection."""
        while self.background and self.background.is_alive():
            self.settle()
            if self.background.is_blocked():
                self.settle()
                if self.background.is_blocked():
                    return
            time.sleep(0.00005)

    def interrupt(self, _):
        background, self.background = self.background, None
        if not background:
            return None
        while background.is_alive():
            call("tgkill", os.getpid(), background.native_id, signal.SIGUSR1)
            background.join(0.005)
        os.close(background.fd)
        return self.store(background.slot, background.result)

    def dup(self, slot, new):
        return self.store(new, call("dup", self.fd(slot)))

    def pass_on(self, slot, new):
        if slot not in self.fds:
            return None
        socket.send_fds(self.couriers[0], [b"."], [self.fds[slot]])
        return self.store(new, socket.recv_fds(self.couriers[1], 1, 1)[1][0])

    def close(self, slot):
        if slot in self.fds:
            os.close(self.fds.pop(slot))
            self.settle()

    def shutdown(self, slot, how):
        return call("shutdown", self.fd(slot), how)

    def send(self, slot, size):
        flags = socket.MSG_DONTWAIT | socket.MSG_NOSIGNAL
        return call("send", self.fd(slot), bytes([65 + slot]) * size, size, flags)

    def recv(self, slot, size, peek):
        buffer = ctypes.create_string_buffer(size)
        flags = socket.MSG_DONTWAIT | peek * socket.MSG_PEEK
        count = call("recv", self.fd(slot), buffer, size, flags)
        return count if failed(count) else [count, sorted(set(buffer.raw[:count]))]

    def poll(self, slot):
        poller = select.poll()
        poller.register(self.fd(slot), select.POLLIN | select.POLLOUT | select.POLLRDHUP)
        return sum(events for _, events in poller.poll(0))

    def epoll_ctl(self, slot, operation, interest, mode, epoll):
        event = struct.pack("=IQ" if os.uname().machine == "x86_64" else "IQ",
                            EVENTS[interest] | EVENTS[mode], 1000 + slot)
        number = {"add": 1, "delete": 2, "modify": 3}[operation]
        return call("epoll_ctl", self.epolls[epoll].fileno(), number, self.fd(slot), event)

    def epoll_wait(self, _, epoll):
        return sorted(self.epolls[epoll].poll(0, 64))

    def names(self, slot):
        found = []
        for function in ("getsockname", "getpeername"):
            buffer, length = ctypes.create_string_buffer(64), ctypes.c_int(64)
            result = call(function, self.fd(slot), buffer, ctypes.byref(length))
            found.append(result or [length.value, self.name(buffer.raw)])
        return found

    def error(self, slot):
        return getsockopt(self.fd(slot), "SO_ERROR")

    def set_nonblocking(self, slot, nonblocking):
        return call("fcntl", self.fd(slot), fcntl.F_SETFL, nonblocking * os.O_NONBLOCK)

    def describe(self, slot):
        if slot not in self.fds:
            return None
        fd = self.fds[slot]
        found = {name: getsockopt(fd, name) for name in [*OPTIONS, *FACTS]}
        locks = socket.socket(fileno=os.dup(fd))
        # The kernel sizes a buffer for the path, unless the application has chosen.
        for bit, name in ((1, "SO_SNDBUF"), (2, "SO_RCVBUF")):
            if not locks.getsockopt(socket.SOL_SOCKET, 72) & bit:
                found[name] = "automatic"
        locks.close()
        flags = [call("fcntl", fd, command) for command in (fcntl.F_GETFL, fcntl.F_GETFD)]
        return found | {"flags": flags, "poll": self.poll(slot), "names": self.names(slot),
                        "data": self.recv(slot, 65536, True), "error": self.error(slot)}

    def thread(self, _, step):
        results = []
        thread = threading.Thread(target=lambda: results.append(self.step(*step)))
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGALRM])
        thread.start()
        thread.join()
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGALRM])
        return results[0]

    def no_descriptors(self, _, step):
        if self.background:
            return self.step(*step)
        limits = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max([*self.fds.values(), 40]) + 1, limits[1]))
        fillers = []
        while not failed(fd := call("dup", 0)):
            fillers.append(fd)
        result = self.step(*step)
        for fd in fillers:
            os.close(fd)
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
        return result

    def fork(self, _, step):
        if self.background:
            return None
        reader, writer = os.pipe()
        if not (child := os.fork()):
            os.write(writer, json.dumps([self.step(*step), list(self.ports.items())]).encode())
            os._exit(0)
        os.close(writer)
        result, ports = json.loads(os.read(reader, 65536))
        self.ports = dict(ports)
        os.close(reader)
        os.waitpid(child, 0)
        return result

    def run(self, steps):
        trace = []
        for step in steps:
            self.notes = []
            result = self.step(*step)
            if step[0] in ("shutdown", "disconnect", "fork", "interrupt"):
                self.settle()
            self.rest()
            trace.append([result, self.notes])
        self.interrupt(0)
        for fd in self.fds.values():
            setsockopt(fd, "SO_LINGER", [1, 0])
            os.close(fd)
        for epoll in self.epolls:
            epoll.close()
        return trace


def main():
    for number in (signal.SIGALRM, signal.SIGUSR1):
        signal.signal(number, lambda *_: None)
    barrier, couriers = socket.create_server(("127.0.0.1", 1000)), socket.socketpair()
    for line in sys.stdin:
        base, steps = json.loads(line)
        print(json.dumps(Run(base, barrier, couriers).run(steps)), flush=True)


main()
