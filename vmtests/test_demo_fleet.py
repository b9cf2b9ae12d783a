"""`make demo-fleet` as a test."""

import demo_fleet


def test_no_connection_breaks_with_second_chance_and_some_do_without(make_lab):
    broken = demo_fleet.run(make_lab(balancers=4, backends=6))
    assert broken["with"] == 0
    assert broken["without"] > 0
