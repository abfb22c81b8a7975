"""Solves an exported program with HiGHS, and prints its optimum and the seconds that took."""

import json
import sys
import time

import highspy


def main() -> None:
    """The case names the file and the method."""
    case = json.loads(sys.argv[1])
    solver = highspy.Highs()  # type: ignore[no-untyped-call]
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("solver", case["method"])
    solver.readModel(case["file"])
    began = time.perf_counter()
    solver.run()
    print(json.dumps({"seconds": time.perf_counter() - began, "optimum": solver.getObjectiveValue()}))


if __name__ == "__main__":
    main()
