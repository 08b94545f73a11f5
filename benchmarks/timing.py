"""What the benchmarks share: their options, their clock and their tables."""

import statistics
import time


def parse(parser, **quick):
    """The options, among which `--quick` makes `quick` the defaults."""
    parser.add_argument("--quick", action="store_true", help="tiny sizes, only to see that it runs")
    if parser.parse_args().quick:
        parser.set_defaults(**quick)
    return parser.parse_args()


def timed(function, *arguments, **options):
    start = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - start, result


def median_seconds(functions, rounds):
    """The functions take turns, so that a change in the machine's speed falls on them all."""
    times = [[timed(function)[0] for function in functions] for _ in range(rounds)]
    return [statistics.median(each) for each in zip(*times, strict=True)]


def table(columns):
    print("\n| | " + " | ".join(columns) + " |\n|" + " --- |" * (1 + len(columns)))
    for row in next(iter(columns.values())):
        print(f"| {row} | " + " | ".join(each[row] for each in columns.values()) + " |", flush=True)
