"""Measure speed, memory and bounds, print the tables and write them into docs/results.md."""

import argparse

from bounds import bounds_table
from results import machine, publish
from speed import baseline, overtaking_table, sizes_table, speed_table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["speed", "bounds"], help="run one half")
    parser.add_argument("--overtaking", metavar="CSV", help="LUCID's overtaking transitions")
    given = parser.parse_args()
    if given.only != "bounds":
        d = baseline()
        publish("speed", speed_table(d), f"D was {d:.1f} s, on {machine()}.")
        publish("sizes", sizes_table(d))
        if given.overtaking:
            publish("overtaking", *overtaking_table(d, given.overtaking))
    if given.only != "speed":
        publish("bounds", bounds_table())


if __name__ == "__main__":
    main()
