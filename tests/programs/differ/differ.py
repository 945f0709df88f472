"""Runs random sequences of socket calls on the plain kernel and under Slim, and compares.

usage: differ.py FIRST_SEED COUNT PLAIN_COMMAND SLIM_COMMAND

Each command is a JSON list that starts execute.py. A difference is shrunk and printed. The last
line of output is a summary, in JSON.
"""

import collections
import json
import subprocess
import sys

import generate
import known

# Ports are used once, so that TIME_WAIT from one sequence cannot affect the next.
FIRST_PORT, LAST_PORT = 1024, 32700


class Executors:
    def __init__(self, commands):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.processes = [subprocess.Popen(json.loads(command), **pipes) for command in commands]
        self.base = FIRST_PORT

    def run(self, steps):
        self.base += generate.PORTS + 1
        assert self.base < LAST_PORT, "out of ports; run fewer sequences at a time"
        for process in self.processes:
            print(json.dumps([self.base, steps]), file=process.stdin, flush=True)
        return [json.loads(process.stdout.readline()) for process in self.processes]

    def compare(self, steps):
        """The name of a known difference, "unknown" or None; and the traces up to there."""
        plain, slim = self.run(steps)
        for end, (ours, theirs) in enumerate(zip(plain, slim), 1):
            if ours[0] != theirs[0]:
                cut = steps[:end], plain[:end], slim[:end]
                return known.classify(*cut) or "unknown", cut
        return None, (steps, plain, slim)

    def differs(self, steps):
        return all(self.compare(steps)[0] == "unknown" for _ in range(4))

    def shrink(self, steps):
        """Removes runs of steps, shorter and shorter, for as long as the difference stays."""
        size = len(steps) // 2
        while size:
            start, before = 0, len(steps)
            while start < len(steps):
                shorter = steps[:start] + steps[start + size:]
                if self.differs(shorter):
                    steps = shorter
                else:
                    start += size
            size = size // 2 if size > 1 or len(steps) == before else 1
        return steps

    def close(self):
        for process in self.processes:
            process.stdin.close()
            process.wait()


def show(title, steps, plain, slim):
    print(title)
    for step, (result, _), (_, notes) in zip(steps[:-1], plain, slim):
        print("   ", *step, "->", result, *notes)
    ours, theirs = plain[-1][0], slim[-1][0]
    if isinstance(ours, dict) and isinstance(theirs, dict):
        keys = [key for key in ours if ours[key] != theirs[key]]
        ours, theirs = ({key: side[key] for key in keys} for side in (ours, theirs))
    print("   ", *steps[-1], "-> kernel:", ours, " Slim:", theirs, flush=True)


def main():
    first, count = int(sys.argv[1]), int(sys.argv[2])
    executors, totals = Executors(sys.argv[3:5]), collections.Counter()
    for seed in range(first, first + count):
        verdict, cut = executors.compare(generate.sequence(seed))
        steps = cut[0]
        totals.update({"sequences": 1, "steps": len(steps)})
        if verdict == "unknown":
            shrunk = executors.shrink(steps) if executors.differs(steps) else None
            if shrunk and executors.differs(shrunk):
                show(f"seed {seed} differs:", *executors.compare(shrunk)[1])
                totals["unknown"] += 1
            else:
                # A timer fired at another step, or two automatic ports were equal by chance.
                show(f"seed {seed} differed once:", *(part[-1:] for part in cut))
                # On a busy machine, a sequence's timer can fire during a trapped call.
                totals["interrupted once" if cut[2][-1][0] == "EINTR" else "not repeated"] += 1
            if totals["unknown"] == 6:
                break
        elif verdict:
            totals[verdict] += 1
    executors.close()
    print(json.dumps(totals))


main()
