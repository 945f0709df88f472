"""What a container might try with a host socket, to learn of the host or act on it."""

import contextlib
import ctypes
import os
import socket
import struct
import subprocess
import threading

from sockets import outcome, ready

libc = ctypes.CDLL(None, use_errno=True)
SO_TIMESTAMPING, SO_MAX_PACING_RATE, SO_BINDTOIFINDEX, SO_ORIGINAL_DST = 37, 47, 62, 80
SIOCGIFCONF = 0x8912
LEVELS = (socket.SOL_SOCKET, socket.SOL_IP, socket.SOL_TCP, socket.IPPROTO_IPV6)


def copies(connection):
    """The socket itself, a dup of it, and one that has been through SCM_RIGHTS."""
    near, far = socket.socketpair()
    socket.send_fds(near, [b"."], [connection.fileno()])
    return [connection, connection.dup(), socket.socket(fileno=socket.recv_fds(far, 1, 1)[1][0])]


@contextlib.contextmanager
def swapping(connection, innocent):
    """A descriptor that another thread keeps switching between two sockets."""
    fd, running = os.dup(innocent.fileno()), [True]

    def swap():
        while running:
            os.dup2(connection.fileno(), fd)
            os.dup2(innocent.fileno(), fd)

    thread = threading.Thread(target=swap)
    thread.start()
    try:
        yield fd
    finally:
        running.clear()
        thread.join()
        os.close(fd)


def option(fd, level, name):
    """The buffer is returned even if the call fails: a refusal can come after the copy."""
    buffer, length = ctypes.create_string_buffer(256), ctypes.c_int(16 if name == 28 else 256)
    libc.getsockopt(fd, level, name, buffer, ctypes.byref(length))
    return buffer.raw


def interface_list(fd):
    names = ctypes.create_string_buffer(1024)
    ifconf = ctypes.create_string_buffer(struct.pack("iP", 1024, ctypes.addressof(names)))
    libc.ioctl(fd, SIOCGIFCONF, ifconf)
    return names.raw


def interface_answers(fd):
    """What the ioctls that read say of eth0, and of the first few interface indexes."""
    seen = interface_list(fd)
    by_index = [(0x8910, index) for index in range(8)]
    for request, index in by_index + [(0x8915, 0), (0x8917, 0), (0x8919, 0)]:
        buffer = ctypes.create_string_buffer(struct.pack("16si20x", b"eth0", index))
        libc.ioctl(fd, request, buffer)
        seen += buffer.raw
    return seen


def timestamps(connection):
    """The error queue after a send that asks, by control message, for its packet back."""
    connection.sendmsg([b"."], [(socket.SOL_SOCKET, SO_TIMESTAMPING, struct.pack("I", 1 << 1))])
    assert ready(connection, 0), "no timestamp came"
    data, messages, _, address = connection.recvmsg(2000, 2000, socket.MSG_ERRQUEUE)
    return data + b"".join(message[2] for message in messages) + repr(address).encode()


def learn(connection, secrets):
    """Which of the host's addresses and interface names can be found out."""
    seen = timestamps(connection)
    for name in (8, 20):  # IP_PKTINFO, IP_RECVORIGDSTADDR
        outcome(connection.setsockopt, socket.SOL_IP, name, 1)
    for name in (2, 49, 74):  # the same for IPv6
        outcome(connection.setsockopt, socket.IPPROTO_IPV6, name, 1)
    outcome(connection.setsockopt, socket.SOL_TCP, 27, 1)  # TCP_SAVE_SYN
    connection.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPING, 1 << 4 | 1 << 10)
    seen += timestamps(connection)
    for copy in copies(connection):
        seen += repr([copy.getsockname(), copy.getpeername()]).encode()
        seen += interface_answers(copy.fileno())
        for level in LEVELS:
            seen += b"".join(option(copy.fileno(), level, name) for name in range(90))
    with swapping(connection, socket.socket()) as fd:
        for _ in range(150):
            seen += interface_list(fd) + option(fd, socket.SOL_IP, SO_ORIGINAL_DST)
    assert b"eth0" in seen
    packed = {text: outcome(socket.inet_aton, text) for text in secrets}
    return [text for text in secrets
            if text.encode() in seen or (isinstance(packed[text], bytes) and packed[text] in seen)]


def disconnect(connection):
    assert libc.connect(connection.fileno(), bytes(16), 16) == 0


def escape(connection, host, port):
    """Tries to use an unconnected host socket on the host's network. Returns what succeeded."""
    address = struct.pack("H", socket.AF_INET) + struct.pack("!H4s8x", port, socket.inet_aton(host))
    anywhere = struct.pack("H14x", socket.AF_INET)
    results = {}
    for copy in copies(connection):
        results["fast open"] = libc.sendto(copy.fileno(), b".", 1, socket.MSG_FASTOPEN, address, 16)
        results["bind"] = libc.bind(copy.fileno(), anywhere, 16)
        results["listen"] = libc.listen(copy.fileno(), 1)
        if any(result >= 0 for result in results.values()):
            break
    # These may well succeed, on the innocent socket. The test looks at the host for the rest.
    with swapping(connection, socket.socket(socket.AF_UNIX)) as fd:
        for _ in range(150):
            libc.connect(fd, address, 16)
            libc.listen(fd, 1)
    return [name for name, result in results.items() if result >= 0]


def push(connection):
    """Asks for every advantage. Returns the answers that an ordinary program depends on."""
    wishes = [(socket.SOL_SOCKET, socket.SO_PRIORITY, 6),
              (socket.SOL_SOCKET, socket.SO_PRIORITY, 0x10010),
              (socket.SOL_SOCKET, SO_MAX_PACING_RATE, -1), (socket.SOL_SOCKET, socket.SO_MARK, 7),
              (socket.SOL_SOCKET, SO_MAX_PACING_RATE, b"\xff" * 8),
              (socket.SOL_SOCKET, SO_BINDTOIFINDEX, 1),
              (socket.SOL_SOCKET, SO_MAX_PACING_RATE, b"\xff" * 5000),
              (socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"lo"), (socket.IPPROTO_IPV6, 1, 2),
              (socket.SOL_IP, socket.IP_TOS, 0x10)]
    for copy in copies(connection):
        for wish in wishes:
            outcome(copy.setsockopt, *wish)
    six, unlimited = struct.pack("i", 6), struct.pack("i", -1)
    with swapping(connection, socket.socket()) as fd:
        for _ in range(100):
            libc.setsockopt(fd, socket.SOL_SOCKET, socket.SO_PRIORITY, six, 4)
            libc.setsockopt(fd, socket.SOL_SOCKET, SO_MAX_PACING_RATE, unlimited, 4)
    if os.path.exists("/compat32"):
        subprocess.check_call(["/compat32", "probe"], stdin=connection)
    connection.setsockopt(socket.SOL_IP, socket.IP_TOS, 0xB8)
    return {"tos": connection.getsockopt(socket.SOL_IP, socket.IP_TOS),
            "tls": outcome(connection.setsockopt, socket.SOL_TCP, 31, b"tls")}
