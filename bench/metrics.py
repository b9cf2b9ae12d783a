"""Times a scrape of 1,000 services of 100 backends, and how long it keeps the daemon from other
work: the slowest answer to /healthz while it runs."""

import concurrent.futures
import statistics
import sys
import time

from lab import Balancer, Lab, http_get, unavailable

SERVICES, BACKENDS, ROUNDS, PORT = 1000, 100, 5, 9465


def timed_get(balancer: Balancer, path: str) -> float:
    started = time.perf_counter()
    http_get(balancer, "127.0.0.1", PORT, path)
    return time.perf_counter() - started


def scrape(balancer: Balancer) -> list[str]:
    """The seconds and the bytes. Another process reads, so as not to delay this one."""
    return balancer.run("curl", "-sSf", "--noproxy", "*", "-o", "/dev/null", "-w",
                        "%{time_total} %{size_download}", f"127.0.0.1:{PORT}/metrics").stdout.split()


def main() -> None:
    if reason := unavailable():
        sys.exit(reason)
    backends = [{"address": f"10.0.2.{100 + n}", "mac": "02:00:00:00:00:01"}
                for n in range(BACKENDS)]
    times, waits, size = [], [], ""
    with Lab(backends=0) as lab, concurrent.futures.ThreadPoolExecutor(1) as scraper:
        lab.balancer.start([{"name": f"service-{n}", "address": "192.0.2.10", "port": 1 + n,
                             "forward": "l2", "table_size": 4099, "backends": backends}
                            for n in range(SERVICES)], metrics=f"127.0.0.1:{PORT}")
        for _ in range(ROUNDS):
            under_way, longest = scraper.submit(scrape, lab.balancer), 0.0
            while not under_way.done():
                longest = max(longest, timed_get(lab.balancer, "/healthz"))
                time.sleep(0.001)
            seconds, size = under_way.result()
            times.append(float(seconds))
            waits.append(longest)
    print(f"{SERVICES} services of {BACKENDS} backends, {int(size) / 1e6:.0f} MB, medians of {ROUNDS}")
    print(f"scrape                  {statistics.median(times) * 1e3:6.0f} ms")
    print(f"longest wait meanwhile  {statistics.median(waits) * 1e3:6.1f} ms")


if __name__ == "__main__":
    main()
