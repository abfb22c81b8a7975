"""Plant files and events for the tests."""

import json
import time

from conftest import CONFIG

KNOWN_STOP = (CONFIG / "known-stop.toml").read_text().replace("[forecast]", "[forecast]\nevery = 0.5")
PALLET_LOOP = (CONFIG / "pallet-loop.toml").read_text()
ODD_NAMES = [
    "<img src=x onerror=alert(1)>",
    "ملء القوارير",
    "充填機の出口コンベヤ",
    "__proto__",
    "7",
    'a"b&amp;' + "W" * 90,
]


def state(element, state, ago=0, **more):
    return {"time": time.time() - ago, "element": element, "type": "state", "state": state} | more


def table(kind, name, **keys):
    keys = {"id": name} | keys
    return f"[[{kind}]]\n" + "".join(
        f"{key} = {json.dumps(value, ensure_ascii=False)}\n" for key, value in keys.items()
    )


def belt(name, to, **keys):
    return table("conveyor", name, length=10, speed=1, pitch=0.1, to=to, **keys)


def odd_names():
    last, first, machine, second, source, sink = ODD_NAMES
    return (
        'name = "<b>line"\nforecast = { every = 0.5, horizon = 120 }\n'
        + table("source", source, rate=5, to=first)
        + belt(first, machine)
        + table("machine", machine, rate=8, to=second)
        + belt(second, last)
        + table("machine", last, rate=8, to=sink)
        + table("sink", sink)
    )


def large():
    """200 elements: four lines, each with two stations side by side and a rework loop, that end in one."""
    text = 'name = "large"\nforecast = { every = 2, horizon = 300, runs = 16 }\nadvice.enabled = false\n'
    for line in "ABCD":
        text += table("source", f"{line}-in", rate=2, to=f"{line}-c0")
        for i in range(20):
            onward = f"{line}-c{i + 1}" if i < 19 else "merge"
            forks = (
                {"to": [f"{line}-m{i}", f"{line}-m{i}b"], "split": "overflow"}
                if i in (3, 14)
                else {"to": f"{line}-m{i}"}
            )
            text += belt(f"{line}-c{i}", **forks)
            way = {"to": [onward, f"{line}-rework"], "split": [0.9, 0.1]} if i == 9 else {"to": onward}
            text += table("machine", f"{line}-m{i}", rate=3, mtbf=3000, mttr=60, **way)
            if i in (3, 14):
                text += table("machine", f"{line}-m{i}b", rate=1, to=onward)
        text += belt(f"{line}-rework", f"{line}-c8")
    text += table("buffer", "merge", capacity=500, to="pack-0")
    for i in range(11):
        text += table("machine", f"pack-{i}", rate=9, to=f"out-{i}") + belt(
            f"out-{i}", f"pack-{i + 1}" if i < 10 else "store"
        )
    return text + table("sink", "store")
