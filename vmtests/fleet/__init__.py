"""What a fleet adds to the lab: an etcd cluster, BGP, and the balancers that use them."""

from .bgp import Bgp
from .etcd import Cluster
from .site import Site
from .tap import Tap

__all__ = ["Bgp", "Cluster", "Site", "Tap"]
