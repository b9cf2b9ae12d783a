"""Configuration files for the tests of table, lookup, plan and compare."""

import json
from pathlib import Path
from typing import Any

ALGORITHMS = ["balanced", "ring", "maglev", "rendezvous", "jump", "modulo"]
SMALL = 1009  # a table size that keeps tests quick


def addresses(count: int) -> list[str]:
    return [f"10.0.{n // 256}.{n % 256}" for n in range(1, count + 1)]


def service(backends: object, **keys: object) -> dict[str, Any]:
    return {"name": "web", "address": ["192.0.2.10", "2001:db8::10"], "port": 80,
            "backends": backends, **keys}


def write(path: Path, *services: dict[str, Any], **keys: object) -> Path:
    path.write_text(json.dumps({"services": services, **keys}, ensure_ascii=False), "utf-8")
    return path


def owners(table: dict[str, Any]) -> list[str | None]:
    """Each slot's address, from the report of `table --slots --json`."""
    return [None if i is None else table["backends"][i]["address"] for i in table["slots"]]


def json_lines(text: str) -> list[Any]:
    return [json.loads(line) for line in text.split("\n")[:-1]]
