"""An echo server, and clients that make many connections to it."""

import os
import select
import threading
from socket import IPPROTO_TCP, TCP_KEEPIDLE

from sockets import dial, listen, outcome, path

KEEPALIVE = (IPPROTO_TCP, TCP_KEEPIDLE)
# What each accepted connection was like: its peer, its owner and an option that it inherited.
accepted = set()


def echo(connection):
    with connection:
        while isinstance(data := outcome(connection.recv, 64), bytes) and data:
            connection.sendall(data)


def accept(listener):
    poller = select.poll()
    poller.register(listener, select.POLLIN)
    while listener.getblocking() or poller.poll():
        if (result := outcome(listener.accept)) != "EAGAIN":
            connection, (peer, _) = result
            owner = os.fstat(connection.fileno()).st_uid
            accepted.add((peer, owner, connection.getsockopt(*KEEPALIVE)))
            threading.Thread(target=echo, args=[connection], daemon=True).start()


def serve(port, threads=1, blocking=True):
    listener = listen(port, options=[(*KEEPALIVE, 77)])
    listener.setblocking(blocking)
    for _ in range(threads):
        threading.Thread(target=accept, args=[listener], daemon=True).start()


def talk(connection, exchanges=1):
    for _ in range(exchanges):
        word = os.urandom(8)
        connection.sendall(word)
        assert connection.recv(64) == word
    assert os.fstat(connection.fileno()).st_uid == os.getuid()
    return connection


def churn(host, port, count, exchanges=1):
    """Makes connections one after another, and returns the path of one more."""
    for _ in range(count):
        talk(dial(host, port), exchanges).close()
    with talk(dial(host, port), exchanges) as last:
        return path(last)


def burst(host, port, count):
    """Makes them all before it uses any."""
    for connection in [dial(host, port) for _ in range(count)]:
        talk(connection).close()
