"""Builds from a fresh clone of HEAD, installs both ways, and balances traffic with the result.

Each host installs into its own overlay of the machine's root, which has no compiler or checkout.
"""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from lab import SERVICE, http_get, service, wait_for
from nat_site import start_nginx

ROOT = Path(__file__).resolve().parents[1]
# Still optimised, since the package's _FORTIFY_SOURCE does nothing otherwise.
QUICK_BUILD = {"DEB_CFLAGS_APPEND": "-O1 -g0", "DEB_BUILD_OPTIONS": "noautodbgsym"}
OUTER_MAKE = ("MAKEFLAGS", "MAKELEVEL", "O", "WERROR")
OVERLAY = """set -e
cd "$0"
mkdir changes work root
mount -t overlay -o lowerdir=/,upperdir=changes,workdir=work overlay root
mount --rbind /dev root/dev
mount --rbind /proc root/proc
mount --rbind /sys root/sys
mount -t tmpfs tmpfs root/run
mount -t tmpfs tmpfs root/tmp
if [ -d "root$1" ]; then mount -t tmpfs tmpfs "root$1"; fi
rm -f root/usr/bin/cc root/usr/bin/*gcc* root/usr/bin/clang* root/usr/sbin/bpftool"""


def run(*words):
    outside = {k: v for k, v in os.environ.items() if k not in OUTER_MAKE}
    done = subprocess.run(list(map(str, words)), env={**outside, **QUICK_BUILD}, stdout=subprocess.PIPE,
                          stderr=subprocess.STDOUT, text=True, check=False)
    assert done.returncode == 0, done.stdout[-4000:]
    return done.stdout


def need(*tools):
    if missing := [tool for tool in tools if not shutil.which(tool)]:
        pytest.skip(f"needs {', '.join(missing)}")


def build_in_clone(folder, *words):
    if not (ROOT / ".git").exists():
        pytest.skip("needs a git checkout")
    run("git", "clone", "--quiet", ROOT.as_uri(), folder / "clone")
    run("make", "-C", folder / "clone", *words)
    assert run("git", "-C", folder / "clone", "status", "--porcelain") == ""
    for package in folder.glob("clone/build/*.deb"):
        shutil.move(package, folder)
    shutil.rmtree(folder / "clone")


@pytest.fixture(scope="module")
def package(tmp_path_factory):
    need("dpkg-buildpackage", "dh", "scdoc")
    folder = tmp_path_factory.mktemp("deb")
    build_in_clone(folder, "deb")
    (built,) = folder.glob("*.deb")
    return built


def fresh_root(host):
    """Returns the words that start a command in it."""
    if "overlay" not in Path("/proc/filesystems").read_text():
        pytest.skip("needs overlayfs")
    host.run("sh", "-c", OVERLAY, host.folder, ROOT)
    return ["chroot", host.folder / "root", "env", "-u", "RINGLB_RUN_DIR", "-u", "RINGLB_PIN_DIR"]


def expect_balancing(lab, inside, program):
    """`inside` has, by host, the result of fresh_root()."""
    for backend in lab.backends:
        backend.run(*inside[backend], program, "agent", "attach", "eth0", "--address", SERVICE[4],
                    "--from", "10.0.2.0/24")
        backend.start_http()
    balancer = lab.balancer
    balancer.configure([service("web", 80, lab.backends, address=SERVICE[4])])
    balancer.run(*inside[balancer], "install", "-D", "/dev/stdin", "/etc/ringlb/ringlb.yaml",
                 stdin=balancer.config_path.read_text())
    daemon = balancer.spawn(*inside[balancer], program, "run")
    wait_for(lambda: daemon.expect_running() or not balancer.run(
        *inside[balancer], program, "status", check=False).returncode, "the daemon")
    assert {http_get(lab.client, SERVICE[4]) for _ in range(40)} == {"web1", "web2"}
    balancer.run(*inside[balancer], program, "doctor")


def test_lintian_finds_no_error(package):
    need("lintian")
    assert not re.search("^E:", run("lintian", "--allow-root", package), re.MULTILINE)


def test_the_package_installs_balances_and_purges(package, make_lab):
    need("systemd-analyze", "man")
    lab = make_lab(backends=2)
    inside = {host: fresh_root(host) for host in [lab.balancer, *lab.backends]}

    def on_balancer(*words):
        done = lab.balancer.run(*inside[lab.balancer], *words)
        return done.stdout + done.stderr

    for host, words in inside.items():
        host.run("cp", package, host.folder / "root/tmp/ringlb.deb")
        host.run(*words, "dpkg", "--no-triggers", "--force-unsafe-io", "--path-include=/*",
                 "--install", "/tmp/ringlb.deb")
    version = run("dpkg-deb", "--field", package, "Version")
    assert on_balancer("/usr/bin/ringlb", "--version") == f"ringlb {version}"
    assert on_balancer("systemd-analyze", "verify", "ringlb.service") == ""
    assert on_balancer("find", "/etc/systemd", "-name", "ringlb.service") == ""
    on_balancer("/usr/bin/ringlb", "check", "-c", "/usr/share/doc/ringlb/examples/ringlb.yaml")
    on_balancer("test", "-f", "/usr/share/bash-completion/completions/ringlb")
    assert "backends" in on_balancer("man", "5", "ringlb.yaml")
    manual = on_balancer("man", "--warnings", "8", "ringlb")
    for command in re.findall(r"^  (\S+(?: \S+)?)  ", on_balancer("ringlb", "--help"), re.MULTILINE):
        assert f"\n   ringlb {command}" in manual
    assert "--no-probe" in manual and "warning:" not in manual

    expect_balancing(lab, inside, "/usr/bin/ringlb")
    on_balancer("dpkg", "--no-triggers", "--purge", "ringlb")
    on_balancer("test", "!", "-e", "/usr/bin/ringlb", "-a", "-s", "/etc/ringlb/ringlb.yaml")


def test_make_install_from_a_clone_balances(tmp_path, make_lab):
    lab = make_lab(backends=2)
    stage = tmp_path / "sta ge"
    build_in_clone(tmp_path, "install", f"DESTDIR={stage}", "PREFIX=/opt/lb", "CFLAGS=-O0")
    assert {str(path.relative_to(stage)) for path in stage.glob("*/*")} == {"opt/lb", "etc/ringlb"}
    unit = (stage / "opt/lb/lib/systemd/system/ringlb.service").read_text()
    assert "\nExecStart=/opt/lb/bin/ringlb run\n" in unit
    inside = {host: fresh_root(host) for host in [lab.balancer, *lab.backends]}
    for host in inside:
        host.run("cp", "-R", stage / "opt", host.folder / "root")
    expect_balancing(lab, inside, "/opt/lb/bin/ringlb")

    (stage / "etc/ringlb/ringlb.yaml").write_text("services: []\n")
    run("make", "-C", ROOT, "uninstall", f"DESTDIR={stage}", "PREFIX=/opt/lb")
    assert [path.name for path in stage.rglob("*") if path.is_file()] == ["ringlb.yaml"]


def blocks(page, heading):
    section = (ROOT / page).read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return re.findall(r"^```\w+\n(.*?)^```$", section, re.MULTILINE | re.DOTALL)


def test_a_new_user_follows_the_readme_and_the_how_tos(package, make_lab):
    lab = make_lab(backends=0)
    servers = [lab.add_host(f"web{number}", 20 + number) for number in (1, 2, 3)]
    inside = {host: fresh_root(host) for host in [lab.balancer, *servers]}

    def shell(host, script, stdin=""):
        return host.run(*inside[host], "bash", "-ec", script, stdin=stdin).stdout

    def install(host):
        host.run("cp", package, host.folder / "root/tmp/ringlb.deb")
        shell(host, "dpkg --no-triggers --force-unsafe-io --path-include='/*' --install /tmp/ringlb.deb")

    def answers(script):
        return {lab.client.run("sh", "-c", script).stdout.strip() for _ in range(30)}

    install(lab.balancer)
    for server in servers:
        start_nginx(server, 8080)
    file, start, curl = blocks("README.md", "A first service")
    shell(lab.balancer, "cat > /etc/ringlb/ringlb.yaml", file)
    assert "10.0.2.22:8080" in shell(lab.balancer, "exec 2>/tmp/log\n" + start.replace(" &", " >&2 &"))
    assert answers(curl) == {"web1", "web2"}

    agent_file, set_up, file = blocks("README.md", "The faster way: direct return")
    for server in servers:
        install(server)
        start_nginx(server, 80)
        shell(server, "cat > /etc/ringlb/agent.yaml\n" + set_up, agent_file)
    shell(lab.balancer, "cat > /etc/ringlb/ringlb.yaml\nringlb reload", file)
    wait_for(lambda: len(re.findall(r"10.0.2.2\d +up", shell(lab.balancer, "ringlb status"))) == 2, "the checks")
    assert answers("curl http://192.0.2.10/") == {"web1", "web2"}

    for heading, expected in [("Change the configuration", "web"), ("Add a backend", ""),
                              ("See who is connected", ""), ("Stop an abusive client", "CLIENT"),
                              ("Find out why a client has trouble", "10.0.2.2")]:
        (script,) = blocks("docs/how-to.md", heading)
        quick = re.sub(r"(--watch|--duration) \d+", r"\1 1", script)
        assert expected in shell(lab.balancer, "editor() { :; }\n" + quick), heading
    assert answers("curl http://192.0.2.10/") == {"web1", "web2", "web3"}
    assert "203.0.113.7" in shell(lab.balancer, "ringlb blocks")
