"""The daemon in a guest."""

import contextlib
import json
from collections.abc import Iterator, Mapping
from typing import Any

from .guest import Guest

CONFIG = "/tmp/ringlb.yaml"


def configure(guest: Guest, config: Mapping[str, Any]) -> None:
    """Writes the file, and applies nothing."""
    guest.write(CONFIG, json.dumps(config, indent=1))


def status(guest: Guest) -> Any:
    return json.loads(guest.run("ringlb status --json"))


@contextlib.contextmanager
def balancing(guest: Guest, interface: str) -> Iterator[None]:
    """Runs the daemon on CONFIG, which names the interface. Nothing of it is left afterwards."""
    try:
        guest.run(f"""ringlb run -c {CONFIG} > /tmp/ringlb.log 2>&1 &
                      echo $! > /tmp/ringlb.pid
                      until ringlb status > /dev/null 2>&1; do
                          kill -0 $! || {{ cat /tmp/ringlb.log; exit 1; }}
                          sleep 0.5
                      done""")
        yield
    finally:
        guest.attempt(f"""pid=$(< /tmp/ringlb.pid)
                          kill $pid && while kill -0 $pid; do sleep 0.1; done
                          ringlb detach {interface} || true
                          rm -rf "$RINGLB_PIN_DIR" /run/ringlb""")
