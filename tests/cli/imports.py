"""The input and the report of `ringlb import`."""

from typing import Any

import yaml


class Result:
    """What an import printed with --json."""

    def __init__(self, report: dict[str, Any]) -> None:
        self.services = yaml.safe_load(report["config"])["services"]
        self.notes = report["notes"]

    def lines(self, kind: str) -> list[int]:
        return sorted({note["line"] for note in self.notes if note["kind"] == kind})

    def said(self, line: int) -> str:
        return " ".join(note["text"] for note in self.notes if note["line"] == line)


def virtual_server(body: str, head: str = "192.0.2.10 80") -> str:
    """The body starts on line 5."""
    return f"virtual_server {head} {{\nlb_algo sh\nlb_kind DR\nprotocol TCP\n{body}\n}}\n"


def real_server(body: str = "", address: str = "10.0.2.21", port: int = 80) -> str:
    return f"real_server {address} {port} {{\n{body}\n}}\n"
