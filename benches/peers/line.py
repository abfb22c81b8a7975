"""The case of `src/line.rs` in SimPy, with a process for each machine and a time-out for each part on a belt."""

import json
import math
import random
import sys
from collections.abc import Generator
from typing import Any

import simpy

Case = dict[str, Any]
Process = Generator[simpy.Event, Any, None]


def run(case: Case, stream: random.Random) -> int:
    """The output of one run."""
    env = simpy.Environment()
    count, cycle_s, stop = case["machines"], 1 / case["rate"], case["stop"]
    arrived = [simpy.Container(env) for _ in range(count)]
    places = [simpy.Container(env, init=case["capacity"]) for _ in range(count)]
    sigma = math.sqrt(math.log(2))

    def work_s() -> float:
        return math.inf if stop else stream.expovariate(1 / case["mtbf_s"])

    def machine(m: int) -> Process:
        left_s, is_last = work_s(), m + 1 == count
        while True:
            if m > 0:
                yield arrived[m - 1].get(1)
            if not is_last:
                yield places[m].get(1)
            if stop and stop[0] == m and stop[1] - 1e-6 < env.now < stop[2]:
                yield env.timeout(stop[2] - env.now)
            if m > 0:
                places[m - 1].put(1)
            env.timeout(0 if is_last else case["travel_s"]).callbacks.append(lambda _: deliver(m))
            yield env.timeout(cycle_s)
            left_s -= cycle_s
            if left_s < 0:
                yield env.timeout(stream.lognormvariate(math.log(case["mttr_s"]) - sigma**2 / 2, sigma))
                left_s = work_s()

    def deliver(m: int) -> None:
        arrived[m].put(1)

    for m in range(count):
        env.process(machine(m))
    env.run(until=case["horizon_s"] - 1e-6)
    return int(arrived[-1].level)


def main() -> None:
    """Prints each run's output."""
    case, stream = json.loads(sys.argv[1]), random.Random(1)
    print(json.dumps({"outputs": [run(case, stream) for _ in range(case["runs"])]}))


if __name__ == "__main__":
    main()
