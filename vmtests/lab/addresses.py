"""The lab's address plan. Subnet N is 10.0.N.0/24 and 2001:db8:N::/64; the router is number 1."""

FAMILIES = (4, 6)
SERVICE = {4: "192.0.2.10", 6: "2001:db8:ffff::10"}
SERVICE_PREFIX = {4: "192.0.2.0/24", 6: "2001:db8:ffff::/64"}
# Where tunnels may come from: every subnet with a balancer or a backend, and not the client's.
TUNNEL_SOURCES = ("10.0.2.0/23", "2001:db8:2::/47")
PREFIX_LENGTH = {4: 24, 6: 64}

CLIENT_SUBNET, NEAR_SUBNET, FAR_SUBNET = 1, 2, 3
HTTP_PORT, ECHO_PORT = 80, 7


def addresses(subnet: int, number: int) -> dict[int, str]:
    return {4: f"10.0.{subnet}.{number}", 6: f"2001:db8:{subnet}::{number}"}


def family_of(address: str) -> int:
    return 6 if ":" in address else 4
