"""The finite volumes of Schindler (2014), §3.5.2, in NumPy and SciPy.

It reads the starting density from a VTK file of a study, and prints the seconds taken and the parts before x = 0.75 m.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import correlate1d
from scipy.special import erf

Grid = NDArray[np.float64]

CELL, STEP, STEPS, SPEED, RADIUS, KERNEL, FRICTION = 0.005, 1.25e-3, 5600, 0.395, 0.012, 0.02, 0.2
GUIDE, TIP = 0.49 + 0j, 0.75 + 0.45j
# A column beyond the exit takes what leaves.
ROWS, COLUMNS = 120, 251


def faces(axis: int) -> tuple[Grid, Grid]:
    """For the face after each cell: whether it is open, and the static field across it."""
    rows, columns = np.mgrid[:ROWS, :COLUMNS]
    here = -0.25 + CELL * (columns + 0.50013 + 1j * (rows + 0.50007))
    onward = CELL * (1 if axis else 1j)
    before, after = ((point - GUIDE) / (TIP - GUIDE) for point in (here, here + onward))
    crossing = before.real + (after.real - before.real) * before.imag / (before.imag - after.imag)
    is_open = ~((before.imag * after.imag < 0) & (crossing < 1)) & (columns < COLUMNS - 1) & ((rows < ROWS - 1) | bool(axis))
    away = here + onward / 2 - GUIDE - (TIP - GUIDE) * np.clip((before.real + after.real) / 2, 0, 1)
    normal, near = away / abs(away), np.clip((2.5 - abs(away) / RADIUS) / 2, 0, 1)
    into = np.maximum(-SPEED * normal.real, 0)
    along = SPEED + into * normal
    lost = np.minimum(FRICTION * into / np.maximum(abs(along), 1e-12), 1 / 3)
    velocity = SPEED + near**2 * (3 - 2 * near) * (into * normal - lost * along)
    return is_open * 1.0, is_open * (velocity.real if axis else velocity.imag)


def main() -> None:
    words = Path(json.loads(sys.argv[1])["file"]).read_text().split("default")[1].split()
    density = np.pad(np.array(words[: ROWS * (COLUMNS - 1)], float).reshape(ROWS, -1), [(0, 0), (0, 1)])
    (open_y, speed_y), (open_x, speed_x) = faces(0), faces(1)
    offsets = np.arange(-16, 17) * CELL / KERNEL / np.sqrt(2)
    sampled, integrated = np.exp(-(offsets**2)), np.diff(erf((np.arange(-17, 17) + 0.5) * CELL / KERNEL / np.sqrt(2)))

    def slope(axis: int, is_open: Grid) -> Grid:
        jumps = (np.roll(density, -1, axis) - density) * is_open / CELL
        along = correlate1d(jumps, sampled / sampled.sum(), axis, mode="constant")
        return np.asarray(correlate1d(along, integrated / integrated.sum(), 1 - axis, mode="constant"))

    began = time.perf_counter()
    for _ in range(STEPS):
        slopes = slope(0, open_y), slope(1, open_x)
        for axis, is_open, speed in ((1, open_x, speed_x), (0, open_y, speed_y)):
            other = slopes[1 - axis] + np.roll(slopes[1 - axis], -1, axis)
            beside = (other + np.roll(other, 1, 1 - axis)) / 4
            push = -2 * SPEED * is_open * slopes[axis] / np.sqrt(1 + slopes[axis] ** 2 + beside**2)
            pushing = density * (np.arctan(25 * (density - 1)) / np.pi + 0.5)
            flux = speed * np.where(speed > 0, density, np.roll(density, -1, axis))
            flux += push * np.where(push > 0, pushing, np.roll(pushing, -1, axis))
            density -= STEP / CELL * (flux - np.roll(flux, 1, axis))
            density[:, -1] = 0
    parts = density[:, :200].sum() * CELL**2 / (np.sqrt(12) * RADIUS**2)
    print(json.dumps({"seconds": time.perf_counter() - began, "parts": parts}))


if __name__ == "__main__":
    main()
