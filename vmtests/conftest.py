"""Fixtures that build labs. Where none can be built, the tests that ask for one are skipped."""

import contextlib

import pytest

from lab import Lab, unavailable
from lab.peers import MODES, Peers

open_labs = []


@contextlib.contextmanager
def lab_factory():
    if reason := unavailable():
        pytest.skip(reason)
    with contextlib.ExitStack() as stack:

        def make(**options):
            lab = stack.enter_context(Lab(**options))
            open_labs.append(lab)
            stack.callback(open_labs.remove, lab)
            return lab

        yield make


@pytest.fixture
def make_lab():
    """Takes the arguments of Lab; the lab lasts for the test."""
    with lab_factory() as make:
        yield make


@pytest.fixture(scope="module")
def make_module_lab():
    """The same, for a lab that the tests of one file share."""
    with lab_factory() as make:
        yield make


@pytest.fixture
def lab(make_lab):
    """One balancer and three backends, with nothing running."""
    return make_lab()


@pytest.fixture
def echo_lab(lab):
    """The same, with the agent and the echo server on every backend."""
    lab.serve_echo()
    return lab


@pytest.fixture
def make_peers(make_lab):
    """Takes the number of balancers and the arguments of Peers, and starts nothing."""
    with contextlib.ExitStack() as stack:

        def make(count=2, modes=MODES, **keys):
            return stack.enter_context(Peers(make_lab(balancers=count, backends=5), modes, **keys))

        yield make


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport():
    report = (yield).get_result()
    if report.failed:
        for lab in open_labs:
            report.sections += [(title, log[-4000:]) for title, log in lab.logs().items()]
