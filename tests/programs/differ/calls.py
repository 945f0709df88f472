"""Raw system calls, with none of Python's checks and retries."""

import ctypes
import errno
import socket
import struct

libc = ctypes.CDLL(None, use_errno=True)
BAD_POINTER = ctypes.c_void_p(8)
NUMBERS = {"SO_MAX_PACING_RATE": 47, "IP_MTU_DISCOVER": 10, "IP_RECVERR": 11,
           "IP_BIND_ADDRESS_NO_PORT": 24, "SO_TIMESTAMP": 29, "SO_NETNS_COOKIE": 71}
LEVELS = {"SO": socket.SOL_SOCKET, "IP": socket.IPPROTO_IP, "IPV6": socket.IPPROTO_IPV6,
          "TCP": socket.IPPROTO_TCP}


def call(name, *args):
    """The result, or the name of the errno."""
    result = getattr(libc, name)(*args)
    return errno.errorcode.get(ctypes.get_errno(), "unknown errno") if result == -1 else result


def failed(result):
    return isinstance(result, str)


def option(name):
    return LEVELS[name.split("_")[0]], NUMBERS.get(name) or getattr(socket, name)


def setsockopt(fd, name, value):
    if isinstance(value, str):
        data = value.encode()
    elif isinstance(value, list):
        data = struct.pack("ii" if name == "SO_LINGER" else "ll", *value)
    else:
        data = struct.pack("i", value)
    return call("setsockopt", fd, *option(name), data, len(data))


def getsockopt(fd, name):
    buffer = ctypes.create_string_buffer(16)
    length = ctypes.c_int(8 if name == "SO_NETNS_COOKIE" else 16)
    result = call("getsockopt", fd, *option(name), buffer, ctypes.byref(length))
    return result or int.from_bytes(buffer.raw[:length.value], "little")


def pack_address(host, port):
    if ":" in host:
        body = bytes(4) + socket.inet_pton(socket.AF_INET6, host) + bytes(4)
        return struct.pack("H", socket.AF_INET6) + struct.pack("!H", port) + body
    body = socket.inet_aton(host) + bytes(8)
    return struct.pack("H", socket.AF_INET) + struct.pack("!H", port) + body


def unpack_address(data):
    (family,), (port,) = struct.unpack("H", data[:2]), struct.unpack("!H", data[2:4])
    if family == socket.AF_INET6:
        return socket.inet_ntop(family, data[8:24]), port, (data[4:8] + data[24:28]).hex()
    return socket.inet_ntoa(data[4:8]), port, data[8:16].hex()
