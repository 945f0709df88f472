"""Seeded random sequences of socket calls.

A step is a list: an operation, the slot of the descriptor that it acts on, and its arguments.
The generator tracks what each slot probably holds, so that most steps do something, but any step
may be aimed at any slot.
"""

import random

SLOTS = 8
PORTS = 3
OPTIONS = {
    "SO_REUSEADDR": [0, 1],
    "SO_KEEPALIVE": [0, 1],
    "SO_OOBINLINE": [0, 1],
    "SO_BROADCAST": [1],
    "SO_LINGER": [[0, 0], [1, 0], [0, 7]],
    "SO_RCVLOWAT": [1, 3],
    "SO_RCVBUF": [20000, 100000],
    "SO_SNDBUF": [20000, 100000],
    "SO_RCVTIMEO": [[0, 0], [0, 4000], [50, 0]],
    "SO_SNDTIMEO": [[0, 0], [0, 4000], [50, 0]],
    "SO_PRIORITY": [0, 3],
    "SO_TIMESTAMP": [0, 1],
    "SO_MAX_PACING_RATE": [2_000_000_000],
    "IP_TOS": [0, 0x10, 0xB8],
    "IP_TTL": [7, 200],
    "IP_MTU_DISCOVER": [0, 2],
    "IP_RECVERR": [0, 1],
    "IP_BIND_ADDRESS_NO_PORT": [1],
    "IPV6_V6ONLY": [0, 1],
    "IPV6_TCLASS": [0x20],
    "IPV6_UNICAST_HOPS": [9],
    "TCP_NODELAY": [0, 1],
    "TCP_KEEPIDLE": [33],
    "TCP_KEEPINTVL": [44],
    "TCP_KEEPCNT": [5],
    "TCP_SYNCNT": [3],
    "TCP_LINGER2": [9],
    "TCP_USER_TIMEOUT": [60000],
    "TCP_NOTSENT_LOWAT": [50000],
    "TCP_CONGESTION": ["reno"],
}
BINDS = {4: ["any", "any", "lo", "lo2", "own"], 6: ["any6", "any6", "lo6", "own6", "mapped-lo"]}
TARGETS = {4: ["lo", "lo", "own", "lo2", "any"],
           6: ["lo6", "own6", "mapped-lo", "mapped-own", "any6"]}
REACHES = {
    "any": TARGETS[4] + ["mapped-lo", "mapped-own"],
    "any6": TARGETS[4] + TARGETS[6],
    "lo": ["lo", "any", "mapped-lo"],
    "mapped-lo": ["lo", "mapped-lo"],
    "own": ["own", "mapped-own"],
}


class Generator:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.steps = []
        self.kinds = {}
        self.listening = []
        # A backlog counts fast and overlay connections apart (docs/compatibility.md), so a
        # sequence has either queues that fill, or sockets that fall back.
        self.tight = self.random.random() < 0.3

    def chance(self, probability):
        return self.random.random() < probability

    def pick(self, choices):
        return self.random.choice(list(choices))

    def slot(self, *kinds):
        fitting = [slot for slot, kind in self.kinds.items() if kind in kinds or not kinds]
        return self.pick(fitting if fitting and self.chance(0.93) else range(SLOTS))

    def fresh(self, kind):
        slot = self.pick([s for s in range(SLOTS) if s not in self.kinds] or range(SLOTS))
        self.kinds[slot] = kind
        return slot

    def emit(self, *step):
        self.steps.append(list(step))

    def call(self, *step):
        """A trapped call, sometimes made in unusual circumstances."""
        settings = ["thread", "no-descriptors"] + ([] if self.tight else ["fork"])
        self.emit(*([self.pick(settings), step[1], list(step)] if self.chance(0.15) else step))

    def socket(self, kind, family):
        slot = self.fresh(kind)
        self.emit("socket", slot, family, self.chance(0.5), self.chance(0.5))
        while self.chance(0.4):
            self.option(slot)
        return slot

    def option(self, slot):
        name = self.pick(OPTIONS)
        self.emit("setsockopt", slot, name, self.pick(OPTIONS[name]))

    def watch(self, slot):
        mode = self.pick(["", "", "edge", "oneshot"])
        self.emit("epoll_ctl", slot, self.pick(["add", "add", "add", "modify", "delete"]),
                  self.pick(["in", "out", "both"]), mode, self.random.randrange(2))

    def backlog(self):
        return self.pick([0, 1, 2] if self.tight else [64, 128, -1])

    def server(self):
        family = self.pick([4, 4, 6])
        slot = self.socket("listener", family)
        address, port = self.pick(BINDS[family]), self.random.randrange(PORTS)
        self.emit("bind", slot, address, port)
        self.call("listen", slot, self.backlog())
        self.listening.append((address, port))

    def destination(self):
        if self.listening and self.chance(0.88):
            address, port = self.pick(self.listening)
            return self.pick(REACHES.get(address, [address])), port
        return self.pick(TARGETS[4] + TARGETS[6]), self.random.randrange(PORTS)

    def client(self):
        address, port = self.destination()
        family = 4 if address in TARGETS[4] else 6
        slot = self.socket("stream", family)
        if self.chance(0.15):
            self.emit("bind", slot, self.pick(BINDS[family]), self.pick(["auto", "auto", PORTS]))
        while self.chance(0.25):
            self.watch(slot)
        if self.chance(0.05) and not self.tight:
            self.emit(self.pick(["dup", "pass"]), slot, self.fresh("stream"))
        self.call("connect", slot, address, port, self.quirk())

    def quirk(self):
        return self.pick(["short", "long", "unreadable", "negative"]) if self.chance(0.05) else ""

    def accept(self):
        odd = ["none", "none", "short", "zero", "negative", "unwritable"]
        buffer = self.pick(["whole"] * 8 + odd)
        flags = self.pick(["", "", "nonblock", "cloexec", "both"] * 4 + ["invalid"])
        self.call("accept", self.slot("listener"), self.fresh("stream"), flags, buffer)

    def waiting_accept(self):
        """An accept that is already blocked when something happens to its listener."""
        self.emit("accept_in_background", self.slot("listener"), self.fresh("stream"))
        for _ in range(self.random.randrange(1, 3)):
            self.pick([self.client, self.client, self.other])()
        self.emit("interrupt", 0)

    def other(self):
        stream, anything = self.slot("stream"), self.slot()
        choices = [
            (8, "send", stream, self.pick([1, 5, 2000])),
            (8, "recv", stream, self.pick([1, 4096]), self.chance(0.2)),
            (4, "poll", anything),
            (3, "names", anything),
            (4, "epoll_wait", 0, self.random.randrange(2)),
            (3, "shutdown", stream, self.random.randrange(3)),
            (1, "shutdown", anything, self.random.randrange(3)),
            (4, "close", anything),
            (2, "error", stream),
            (2, "set_nonblocking", anything, self.chance(0.5)),
            (2, "connect", stream, *self.destination(), self.quirk()),
            (1, "disconnect", anything),
            (1, "listen", anything, self.backlog()),
            (1, "bind", anything, self.pick(BINDS[4] + BINDS[6]), self.random.randrange(PORTS)),
            (1, "fork", stream, ["send", stream, 3]),
        ]
        if not self.tight:
            choices += [(1, copy, anything, self.pick(range(SLOTS))) for copy in ("dup", "pass")]
        step = self.random.choices(choices, [choice[0] for choice in choices])[0][1:]
        if step[0] == "close":
            self.kinds.pop(anything, None)
        self.emit(*step)

    def sequence(self):
        self.server()
        actions = [self.server, self.client, self.accept, self.waiting_accept, self.other,
                   lambda: self.option(self.slot()), lambda: self.watch(self.slot())]
        for _ in range(self.random.randrange(4, 24)):
            self.random.choices(actions, [2, 10, 9, 1, 22, 3, 3])[0]()
        for slot in range(SLOTS):
            self.emit("describe", slot)
        return self.steps + [["epoll_wait", 0, 0], ["epoll_wait", 0, 1]]


def sequence(seed):
    return Generator(seed).sequence()
