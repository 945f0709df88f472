"""The differences that docs/compatibility.md lists, and how to recognise each.

Each test gets the steps up to and including the first that differs, and the traces so far.
"""

import os


def inner(step):
    return step[2] if step[0] in ("thread", "fork", "no-descriptors") else step


def classify(steps, plain, slim):
    for name, test in KNOWN.items():
        if test(steps, plain, slim):
            return name
    return None


def bind_or_listen_on_a_host_socket(steps, _, slim):
    refused = [inner(step)[0] for step, seen in zip(steps, slim)
               if seen == ["EINVAL", ["host socket"]]]
    # Where the kernel refuses listen too, it has by then given the socket a new port.
    renamed = "listen" in refused and steps[-1][0] in ("names", "describe")
    unguarded = os.environ.get("GUARD") == "none" and any(
        step[0] == "bind" and notes == ["host socket"] for step, (_, notes) in zip(steps, slim))
    return renamed or unguarded or slim[-1] == ["EINVAL", ["host socket"]]


def port_held_by_a_fast_connection(steps, plain, slim):
    had_one = any("fast" in notes for _, notes in slim)
    results = {plain[-1][0], slim[-1][0]} if inner(steps[-1])[0] in ("bind", "listen") else None
    return had_one and results == {"EADDRINUSE", 0}


def backlog_shared_by_both_paths(steps, _, slim):
    small = any(step[0] == "listen" and step[2] in (0, 1, 2) for step in map(inner, steps))
    return small and all(any(path in notes for _, notes in slim) for path in ("fast", "ordinary"))


def v6only_with_no_guard(steps, plain, slim):
    if os.environ.get("GUARD") != "none" or steps[-1][0] != "describe":
        return False
    return plain[-1][0] | {"IPV6_V6ONLY": 0} == slim[-1][0]


KNOWN = {
    "known: IPV6_V6ONLY with no guard": v6only_with_no_guard,
    "known: backlog shared by both paths": backlog_shared_by_both_paths,
    "known: bind or listen on a host socket": bind_or_listen_on_a_host_socket,
    "known: port held by a fast connection": port_held_by_a_fast_connection,
}
