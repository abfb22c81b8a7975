"""The case of `src/discs.rs` in pymunk, with the same result fields. The belt's friction goes through pymunk's batch interface."""

import json
import sys
import time

import numpy as np
import pymunk
from numpy.typing import NDArray
from pymunk import batch
from scipy.spatial import KDTree

Array = NDArray[np.float64]
Fields = batch.BodyFields


def overlap(discs: Array, walls: Array) -> float:
    """The deepest one, in radii."""
    if len(discs) < 2:
        return 0.0
    start, along = walls[:, 0], walls[:, 1] - walls[:, 0]
    apart = discs[:, None] - start
    share = np.clip((apart * along).sum(axis=2) / (along**2).sum(axis=1), 0, 1)
    to_walls = np.linalg.norm(apart - share[..., None] * along, axis=2)
    return float(max(2 - np.asarray(KDTree(discs).query(discs, k=2)[0])[:, 1].min(), 1 - to_walls.min()))


def main() -> None:
    """Plays the case."""
    case = json.loads(sys.argv[1])
    dt, speed, walls = 1 / case["steps_a_second"], case["speed"], np.array(case["walls"])
    space = pymunk.Space()
    space.iterations, space.collision_slop, space.collision_bias = case["iterations"], 0.001, 0.5 ** (1 / dt)
    shapes: list[pymunk.Shape] = [pymunk.Segment(space.static_body, a, b, 0) for a, b in case["walls"]]
    for at in case["discs"]:
        body = pymunk.Body(1, 0.5)
        body.position, body.velocity = at, (speed, 0)
        space.add(body)
        shapes.append(pymunk.Circle(body, 1))
    for shape in shapes:
        # Those of two shapes are multiplied.
        shape.friction, shape.elasticity = case["friction"] ** 0.5, case["restitution"] ** 0.5
    space.add(*shapes)
    read, written, taken_s, deepest, out = batch.Buffer(), batch.Buffer(), 0.0, 0.0, []
    for step in range(1, round(case["span_s"] / dt) + 1):
        began = time.perf_counter()
        read.clear()
        batch.get_space_bodies(space, Fields.POSITION | Fields.VELOCITY | Fields.ANGULAR_VELOCITY, read)
        state = np.frombuffer(read.float_buf()).reshape(-1, 5)
        slip = state[:, 2:] - (speed, 0, 0)
        size = np.maximum(np.sqrt(slip**2 @ (1, 1, 0.5)), case["grip"] * dt)
        moving = slip * (1 - case["grip"] * dt / size)[:, None] + (speed, 0, 0)
        # The last body is the one that the walls are on.
        moving[-1] = 0
        written.set_float_buf(moving.ravel())
        batch.set_space_bodies(space, Fields.VELOCITY | Fields.ANGULAR_VELOCITY, written)
        if state[:-1, 0].max(initial=0) > case["exit_x"]:
            for body in [body for body in space.bodies if body.position.x > case["exit_x"]]:
                space.remove(body, *body.shapes)
        space.step(dt)
        taken_s += time.perf_counter() - began
        deepest = max(deepest, overlap(state[:-1, :2], walls))
        if deepest > case["most_overlap"]:
            break
        if step % case["steps_a_second"] == 0:
            out.append(len(case["discs"]) - len(space.bodies))
    print(json.dumps({"seconds": taken_s, "overlap": deepest, "out": out}))


if __name__ == "__main__":
    main()
