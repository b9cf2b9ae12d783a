"""docs/hashing-specification.md, line for line and with no regard for speed.

It shares no code with the product. The tests hold both to the page's test vectors.
"""

import bisect
import heapq
import ipaddress
import itertools
import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import xxhash

WORD = 2**64
GOLDEN = 0x9E3779B97F4A7C15


def fold(x: int) -> int:
    return x ^ (x >> 32)


def mix(x: int) -> int:
    return fold(x * GOLDEN % WORD) * 0xD6E8FEB86659FD93 % WORD


def draw(seed: int, n: int) -> int:
    x = (seed + (n + 1) * GOLDEN) % WORD
    x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9 % WORD
    x = (x ^ (x >> 27)) * 0x94D049BB133111EB % WORD
    return x ^ (x >> 31)


def lg(x: int) -> int:
    whole = x.bit_length() - 1
    part = (x << (24 - whole)) - 2**24
    bend = 7427000 - (part * (4151000 - (part * 1399000 >> 24)) >> 24)
    arch = part * (2**24 - part) >> 24
    return (whole << 24) + part + (arch * bend >> 24)


def little_endian(data: bytes) -> int:
    return int.from_bytes(data, "little")


def key_words(hash_key: str) -> tuple[int, int]:
    text = hash_key.encode()
    return xxhash.xxh64_intdigest(text, 1), xxhash.xxh64_intdigest(text, 2)


def client_hash(hash_key: str, address: str, port: int) -> int:
    k0, k1 = key_words(hash_key)
    a, p = ipaddress.ip_address(address).packed, little_endian(port.to_bytes(2, "big"))
    if len(a) == 4:
        return (fold(mix((little_endian(a) + (p << 32)) ^ k0)) + k1) * GOLDEN % WORD
    x = mix(little_endian(a[:8]) ^ k0)
    x = mix(fold(x) + little_endian(a[8:]))
    return mix((fold(x) + k1) ^ p)


def key_hash(hash_key: str, key: bytes) -> int:
    return xxhash.xxh64_intdigest(key, key_words(hash_key)[0])


def slot_of(hashed: int, size: int) -> int:
    return (hashed >> 32) * size >> 32


def split_port(backend: str) -> tuple[str, int]:
    """The address, and the backend's own port or 0."""
    if backend.count(":") != 1 and "]" not in backend:
        return backend, 0
    host, port = backend.rsplit(":", 1)
    return host.strip("[]"), int(port)


def spelling(backend: str) -> str:
    host, port = split_port(backend)
    address = ipaddress.ip_address(host)
    if not port:
        return str(address)
    return f"[{address}]:{port}" if address.version == 6 else f"{address}:{port}"


def digest(table: Sequence[str | None]) -> str:
    records: dict[str | None, bytes] = {None: bytes(17)}
    for owner in filter(None, set(table)):
        host, port = split_port(owner)
        address = ipaddress.ip_address(host)
        records[owner] = (bytes([address.version + bool(port)]) + address.packed.ljust(16, b"\0")
                          + (port.to_bytes(2, "big") if port else b""))
    return xxhash.xxh3_128_hexdigest(b"".join(records[owner] for owner in table))


@dataclass(frozen=True, eq=False)
class Member:
    address: str
    identity: bytes
    weight: int
    seed: int


def scramble(value: int, key: int, below: int) -> int:
    x = (value ^ key) * 0x88B5 % 2**16
    x = (x ^ (x >> 7)) * 0xDB2D % 2**16
    return x * below >> 16


class Circle:
    def __init__(self, size: int, vnodes: int) -> None:
        self.columns = next(1 << b for b in itertools.count() if 4**b >= size)
        self.rows = (size + self.columns - 1) // self.columns
        self.length = self.rows * self.columns
        self.vnodes = min(vnodes or self.length, self.length)
        self.times = [lg(self.length + 1) - lg(self.length - v) for v in range(self.vnodes)]

    def position(self, seed: int, vnode: int) -> int:
        row, column = divmod(vnode, self.columns)
        for keys in seed % 2**32, seed >> 32:
            row = (row + scramble(column, keys % 2**16, self.rows)) % self.rows
            column ^= scramble(row, keys >> 16, self.columns)
        return row * self.columns + column

    def steps(self, seed: int) -> Iterator[tuple[int, int]]:
        """Each step's time, before it is divided by the weight, and its position."""
        for lap in itertools.count():
            for vnode, time in enumerate(self.times):
                yield lap * self.times[-1] + time, (self.position(seed, vnode) - lap) % self.length


def jump(x: int, buckets: int) -> int:
    bucket = following = 0
    while following < buckets:
        bucket = following
        x = (x * 2862933555777941757 + 1) % WORD
        following = ((bucket + 1) << 31) // ((x >> 33) + 1)
    return bucket


class Ring:
    """`backends` holds each one's address, weight and name, in the file's order."""

    def __init__(self, algorithm: str, size: int, backends: Sequence[tuple[str, int, str]],
                 vnodes: int = 0) -> None:
        self.algorithm, self.size, self.vnodes = algorithm, size, vnodes
        divisor = math.gcd(*(weight for _, weight, _ in backends))
        self.listed = []
        for address, weight, name in backends:
            identity = (name or spelling(address)).encode()
            if weight:
                seed = xxhash.xxh64_intdigest(identity, 0)
                self.listed.append(Member(address, identity, weight // divisor, seed))
        self.ranked = sorted(self.listed, key=lambda m: (-m.weight, m.identity))
        self.total = sum(m.weight for m in self.ranked)

    @cached_property
    def circle(self) -> Circle:
        return Circle(self.size, self.vnodes if self.algorithm == "balanced" else 0)

    def quotas(self) -> dict[Member, int]:
        quotas = {m: self.size * m.weight // self.total for m in self.ranked}
        by_remainder = sorted(self.ranked, key=lambda m: -(self.size * m.weight % self.total))
        for member in by_remainder[: self.size - sum(quotas.values())]:
            quotas[member] += 1
        return quotas

    def balanced(self) -> list[Member]:
        left, scale = self.quotas(), math.lcm(*(m.weight for m in self.ranked))
        home: dict[int, Member] = {}

        def steps(rank: int, member: Member) -> Iterator[tuple[int, int, int]]:
            for time, position in self.circle.steps(member.seed):
                if not left[member]:
                    return
                yield time * scale // member.weight, rank, position

        for _, rank, position in heapq.merge(*itertools.starmap(steps, enumerate(self.ranked))):
            if position < self.size and position not in home:
                home[position] = self.ranked[rank]
                left[self.ranked[rank]] -= 1
        return [home[slot] for slot in range(self.size)]

    def maglev(self) -> list[Member]:
        quotas = self.quotas()
        turns = sorted((turn * quotas[self.ranked[0]] // quotas[member], rank)
                       for rank, member in enumerate(self.ranked) for turn in range(quotas[member]))
        sequences = [itertools.count(draw(m.seed, 0), draw(m.seed, 1) % (self.size - 1) + 1)
                     for m in self.ranked]
        home: dict[int, Member] = {}
        for _, rank in turns:
            free = next(n % self.size for n in sequences[rank] if n % self.size not in home)
            home[free] = self.ranked[rank]
        return [home[slot] for slot in range(self.size)]

    def numbered(self, bucket_of: Callable[[int, int], int]) -> list[Member]:
        buckets = [member for member in self.listed for _ in range(member.weight)]
        return [buckets[bucket_of(draw(0, slot), self.total)] for slot in range(self.size)]

    @cached_property
    def points(self) -> dict[Member, list[int]]:
        tally = Counter(m.weight for m in self.ranked)
        vnodes, unit = self.vnodes or 200, min(tally, key=lambda w: (-tally[w], w))
        if vnodes * self.total > 2**22 * unit:
            vnodes, unit = 2**22, self.total
        counts = {m: max(1, (vnodes * m.weight + unit // 2) // unit) for m in self.ranked}
        return {m: sorted(draw(m.seed, n) >> 32 for n in range(counts[m])) for m in self.ranked}

    @cached_property
    def first_steps(self) -> dict[Member, dict[int, int]]:
        first: dict[Member, dict[int, int]] = {member: {} for member in self.ranked}
        for member, times in first.items():
            steps = self.circle.steps(member.seed)
            while len(times) < self.circle.length:
                time, position = next(steps)
                times.setdefault(position, time)
        return first

    def arrival(self, member: Member, slot: int) -> Fraction | int:
        if self.algorithm == "ring":
            position = ((slot << 32) + self.size - 1) // self.size
            points = self.points[member]
            return (points[bisect.bisect_left(points, position) % len(points)] - position) % 2**32
        if self.algorithm == "rendezvous":
            time = (22 << 24) - lg(2**22 - (draw(member.seed, slot) >> 42))
            return Fraction(time, member.weight)
        return Fraction(self.first_steps[member][slot], member.weight)

    def by_arrival(self, slot: int) -> list[Member]:
        return sorted(self.ranked, key=lambda member: self.arrival(member, slot))

    @cached_property
    def home(self) -> list[Member]:
        if self.algorithm == "balanced":
            return self.balanced()
        if self.algorithm == "maglev":
            return self.maglev()
        if self.algorithm == "jump":
            return self.numbered(jump)
        if self.algorithm == "modulo":
            return self.numbered(lambda x, buckets: x % buckets)
        return [self.by_arrival(slot)[0] for slot in range(self.size)]

    def preference(self, slot: int, unusable: Collection[str] = ()) -> Iterator[str]:
        if not self.ranked:
            return
        if self.home[slot].address not in unusable:
            yield self.home[slot].address
        for member in self.by_arrival(slot):
            if member is not self.home[slot] and member.address not in unusable:
                yield member.address

    def table(self, unusable: Collection[str] = ()) -> list[str | None]:
        return [next(self.preference(slot, unusable), None) for slot in range(self.size)]
