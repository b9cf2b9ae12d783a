"""`plan --running` on a balancer that follows etcd."""

from fleet import Cluster, Site
from lab import ECHO_PORT, service
from test_ring import planned, slots, slots_after


def test_plan_keeps_what_etcd_holds_as_a_reload_does(lab):
    balancer, site = lab.balancer, Site(lab, Cluster(lab).start())
    site.publish([service("echo", ECHO_PORT, lab.backends[:2])])
    site.etcd.put(site.backend_key("echo", lab.backends[2].address[4]), "2")
    site.start(balancer)
    site.wait_for_agreement([balancer])
    plan = planned(balancer)
    assert (plan["moved_slots"], slots_after(plan)) == (0, slots(balancer))
    assert len(plan["backends"]) == 3

    balancer.configure([service("echo", ECHO_PORT, lab.backends[:1])])
    assert planned(balancer)["moved_slots"] == 65537 - slots(balancer)[lab.backends[0].address[4]]
