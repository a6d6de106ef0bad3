"""Time and peak memory at ten times each size, each in a new process."""

from benchmarks.startup import figures

SIZES = {
    "large": ("side", 1000, 3163),
    "coupled": ("curves", 1000, 10_000),
    "batch": ("fits", 100_000, 1_000_000),
    "integral": ("points", 500, 5000),
}
# Writing 5 to clear_refs resets the peak, so that making the data does not count.
RUN = """
import sys
from benchmarks import fits, speed, workloads
def megabytes(field):
    return int(next(s for s in open("/proc/self/status") if s.startswith(field)).split()[1]) / 1024
name, argument, size = sys.argv[1:]
workload = getattr(workloads, name)(**{argument: int(size)})
with open("/proc/self/clear_refs", "w") as file:
    file.write("5")
before = megabytes("VmRSS")
fits.fit(name, workload)
peak = megabytes("VmHWM")
print(speed.best_time(lambda: fits.fit(name, workload) and None, 1.0)[0], peak - before, peak)
"""


def main(names=tuple(SIZES)):
    print("problem        ms   ms at 10x   ratio   added MB   at 10x   ratio   whole process MB")
    for name in (name for name in names if name in SIZES):
        argument, *sizes = SIZES[name]
        (t1, m1, _), (t10, m10, peak) = (figures(RUN, name, argument, size) for size in sizes)
        print(
            f"{name:9} {t1 * 1e3:7.1f} {t10 * 1e3:11.1f} {t10 / t1:7.1f} "
            f"{m1:10.0f} {m10:8.0f} {m10 / m1:7.1f} {peak:18.0f}"
        )
