"""Finds out by trying what a policy lets through."""

import socket
import threading

from sockets import PATIENCE, family_of, listen, outcome, path


def serve(ports):
    def forever(step, *args):
        while True:
            outcome(step, *args)

    def greet(listener):
        with listener.accept()[0] as connection:
            connection.send(b".")
            connection.recv(1)

    def echo(receiver):
        receiver.sendto(*receiver.recvfrom(9))

    for port in ports:
        receiver = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
        receiver.bind(("::", port))
        for args in ((greet, listen(port, "::")), (echo, receiver)):
            threading.Thread(target=forever, args=args, daemon=True).start()


def passes(client, address, message=b""):
    def attempt():
        client.settimeout(PATIENCE)
        client.connect(address)
        client.send(message)
        return client.recv(99)

    result = outcome(attempt)
    assert isinstance(result, bytes) or result == "ECONNREFUSED", result
    return isinstance(result, bytes)


def probe(host, port):
    family, found = family_of(host), {}
    for wanted in ("fast", "overlay"):
        with socket.socket(family) as client:
            # A socket that has a second descriptor falls back.
            extra = [client.dup()] if wanted == "overlay" else []
            found[wanted] = passes(client, (host, port))
            assert not found[wanted] or path(client) == wanted
            del extra
    found["udp"] = passes(socket.socket(family, socket.SOCK_DGRAM), (host, port), b".")
    protocol, request = (58, 128) if family == socket.AF_INET6 else (1, 8)
    pinger = socket.socket(family, socket.SOCK_DGRAM, protocol)
    found["icmp"] = passes(pinger, (host, 0), bytes([request]) + bytes(7))
    return found
