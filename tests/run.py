"""Runs every test program and the linters, a few at a time, and counts the cases.

Usage: run.py BUILD_DIR [TEXT]...    With TEXT, only the jobs whose name holds one of them.
"""

import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

LIMIT_SECONDS = 720
SLOW = {"test_qemu", "test_qemu_devices", "test_package", "test_operations_vm", "test_nat_vm",
        "test_pair", "test_pair_reloads", "test_switch_over", "test_doctor"}
CMOCKA = re.compile(r"\[ *(?P<result>OK|FAILED|ERROR|SKIPPED) *\] (?P<case>[A-Za-z]\S*)$", re.M)
PYTEST = re.compile(r"^\S+?::(?P<case>.+?) (?P<result>PASSED|FAILED|ERROR|SKIPPED)\b", re.M)
RESULTS = {"OK": "passed", "PASSED": "passed", "SKIPPED": "skipped"}


@dataclass
class Job:
    name: str
    command: list[str]
    cases: re.Pattern[str] | None  # None: the job is one case, and its exit status the result
    environment: dict[str, str] = field(default_factory=dict)


def pytest_job(path: Path, program: Path, label: str = "") -> Job:
    command = [sys.executable, "-B", "-m", "pytest", "-v", "-rs", "-p", "no:cacheprovider", str(path)]
    return Job(f"{path}{label}", command, PYTEST, {"RINGLB": str(program.resolve())})


def list_jobs(build: Path) -> list[Job]:
    """The slow ones come first, so that none is left running alone at the end."""
    slow_first = sorted(Path("vmtests").glob("test_*.py"), key=lambda p: (p.stem not in SLOW, p))
    jobs = [Job("lint", ["make", "--no-print-directory", f"O={build}", "lint"], None)]
    jobs += [pytest_job(path, build / "ringlb") for path in slow_first]
    jobs.append(pytest_job(Path("vmtests/test_daemon.py"), build / "sanitized/ringlb", " (sanitized)"))
    for folder, label in ((build, ""), (build / "sanitized", " (sanitized)")):
        jobs += [Job(f"{source}{label}", [str(folder / source.with_suffix(""))], CMOCKA)
                 for source in sorted(Path("tests").glob("test_*.c"))]
    jobs += [pytest_job(path, build / "ringlb") for path in sorted(Path("tests/cli").glob("test_*.py"))]
    return jobs


def execute(job: Job) -> tuple[int, str]:
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("MAKE", "MFLAGS"))}
    with tempfile.TemporaryFile() as output:
        process = subprocess.Popen(job.command, stdin=subprocess.DEVNULL, stdout=output,
                                   stderr=output, env=environment | job.environment)
        try:
            process.wait(LIMIT_SECONDS)
        except subprocess.TimeoutExpired:
            process.send_signal(signal.SIGINT)
            time.sleep(10)
            process.kill()
            process.wait()
            output.write(f"\nStopped after {LIMIT_SECONDS} s\n".encode())
        output.seek(0)
        return process.returncode, output.read().decode(errors="replace")


def run(job: Job) -> list[str]:
    """Prints a line for each case, and returns their results."""
    start = time.monotonic()
    status, log = execute(job)
    cases: dict[str, str] = {}
    for match in job.cases.finditer(log) if job.cases else ():
        if cases.get(match["case"]) != "failed":
            cases[match["case"]] = RESULTS.get(match["result"], "failed")
    if not job.cases and status == 0:
        cases["clean"] = "passed"
    if (status != 0 or not cases) and "failed" not in cases.values():
        cases[f"exit status {status} after {len(cases)} cases"] = "failed"
    lines = [f"== {job.name}, {time.monotonic() - start:.1f} s"]
    lines += [f"  {result:7} {case}" for case, result in cases.items()]
    if "failed" in cases.values():
        lines.append(log)
    else:
        lines += [f"  {line}" for line in log.splitlines() if line.startswith("SKIPPED [")]
    print("\n".join(lines) + "\n", end="", flush=True)
    return list(cases.values())


def main() -> int:
    wanted = sys.argv[2:] or [""]
    jobs = [job for job in list_jobs(Path(sys.argv[1])) if any(text in job.name for text in wanted)]
    with ThreadPoolExecutor(min(len(os.sched_getaffinity(0)) + 2, 8)) as pool:
        by_job = list(pool.map(run, jobs))
    for job, results in zip(jobs, by_job):
        if "failed" in results:
            print(f"Failed: {job.name}")
    counts = {kind: sum(r.count(kind) for r in by_job) for kind in ("passed", "failed", "skipped")}
    print(", ".join(f"{count} {kind}" for kind, count in counts.items()))
    return 1 if counts["failed"] or not counts["passed"] else 0


if __name__ == "__main__":
    sys.exit(main())
