"""A Sparkplug B edge node by pysparkplug, which the tests steer through standard input.

Each line is a device, a metric and a value. The node answers a rebirth request by connecting afresh.
"""

import sys
import threading

import pysparkplug as psp

METRICS = {"Status/StateCurrent": (psp.DataType.INT16, 6), "Admin/ProdProcessedCount": (psp.DataType.UINT32, 0)}
DEVICES = ["Washer", "Filler"]
values = {(device, name): value for device in DEVICES for name, (_, value) in METRICS.items()}
lock = threading.Lock()


def metric(device, name):
    alias = list(values).index((device, name))
    return psp.Metric(psp.get_current_timestamp(), name, METRICS[name][0], value=values[device, name], alias=alias)


def connect():
    client = psp.Client()
    node = psp.EdgeNode("Bottling", "Line1", [], client=client, cmd_callback=on_command)
    for device in DEVICES:
        node.register(psp.Device(device, [metric(device, name) for name in METRICS]))
    node.connect("127.0.0.1", port=int(sys.argv[1]))
    return node


def rebirth():
    global node
    with lock:
        node.disconnect()
        node = connect()


def on_command(_, message):
    if any(metric.name == "Node Control/Rebirth" and metric.value is True for metric in message.payload.metrics):
        threading.Thread(target=rebirth).start()


node = connect()
for line in sys.stdin:
    device, name, value = line.split()
    with lock:
        values[device, name] = int(value)
        node.update_device(device, [metric(device, name)])
