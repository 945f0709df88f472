"""The differences that docs/compatibility.md lists, and how to recognise each.

Each test gets the steps up to and including the first that differs, and the traces so far.
"""


def inner(step):
    return step[2] if step[0] in ("thread", "fork", "no-descriptors") else step


def classify(steps, plain, slim):
    for name, test in KNOWN.items():
        if test(steps, plain, slim):
            return name
    return None


KNOWN = {}
