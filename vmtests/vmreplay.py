"""Sends a recording into the network card of a virtual machine that runs ringlb in native mode, and
compares the frames that come out with those of `ringlb replay`. The machine has no uplink."""

import argparse
import os
import sys
from pathlib import Path

from lab import RINGLB
from qemu.guest import boot, unavailable
from qemu.kernels import PACKAGES, VmError, fetch_kernel, run
from qemu.wire import CARD_MTU, compare

OUTCOMES = ("forwarded", "replied", "passed", "dropped")


def replay_on(series: str, config: Path, capture: Path) -> bool:
    kernel = fetch_kernel(series)
    print(f"Linux {kernel.release}", flush=True)
    with boot(kernel, {"/sbin/ringlb": RINGLB}) as guest:
        result = compare(guest, RINGLB, config, capture)
    print(f"  {result.report['packets']} frames went in:",
          ", ".join(f"{result.report[outcome]} {outcome}" for outcome in OUTCOMES))
    if result.too_long:
        print(f"  {result.too_long} left out, for being above the card's MTU of {CARD_MTU[series]}")
    print(f"  {result.came_out} came out:", result.difference or "the same as from replay")
    return not result.difference


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-c", "--config", type=Path, required=True)
    parser.add_argument("--kernel", choices=PACKAGES, action="append", help="by default, each")
    parser.add_argument("capture", type=Path)
    args = parser.parse_args()
    try:
        if reason := "`ringlb replay` needs root" if os.geteuid() else unavailable():
            raise VmError(reason)
        # Any fault of the inputs shows before a kernel is fetched.
        run(RINGLB, "replay", "-c", args.config, args.capture)
        same = [replay_on(series, args.config, args.capture) for series in args.kernel or PACKAGES]
    except (VmError, OSError) as error:
        print(error, file=sys.stderr)
        return 1
    return 0 if all(same) else 1


if __name__ == "__main__":
    sys.exit(main())
