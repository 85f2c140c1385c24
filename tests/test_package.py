"""The .deb, the tarball and the systemd unit. Packages are installed only under a scratch root."""

import gzip
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import tarfile
from types import SimpleNamespace

import pytest
from harness import BINARY, ROOT, is_listening
from harness.gateway import edgehost
from harness.machine import run_under
from harness.mqtt import device, publish

UNIT = ROOT / "deploy/systemd/edgehost.service"
CONFIG = "etc/edgehost/edgehost.toml"
ENABLED = "etc/systemd/system/multi-user.target.wants/edgehost.service"
SHARED = {
    "bin/edgehost",
    "lib/sysusers.d/edgehost.conf",
    "share/bash-completion/completions/edgehost",
    "share/doc/edgehost/README.md",
    "share/doc/edgehost/docs/deployment.md",
    "share/edgehost/alerts.yml",
    "share/edgehost/edgehost.schema.json",
    "share/fish/vendor_completions.d/edgehost.fish",
    "share/man/man1/edgehost.1.gz",
}
STREAM = 'streams.s.columns.n = "long"\n'


def run(*command, code=0, **options):
    """Returns all that it printed."""
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options)
    assert done.returncode == code, done.stdout
    return done.stdout


def run_apart(script, *args):
    """Runs a shell script as root of a namespace, where nothing in /run leads to the machine's systemd."""
    script = f"mount -t tmpfs tmpfs /run && {script}"
    return run("unshare", "--map-root-user", "--mount", "sh", "-c", script, "sh", *args)


def dpkg(root, *args):
    for folder in ("info", "updates"):
        (root / "var/lib/dpkg" / folder).mkdir(parents=True, exist_ok=True)
    options = [f"--root={root}", f"--log={root}/dpkg.log", "--force-script-chrootless,depends,unsafe-io"]
    # The machine's own settings may run hooks, or leave out the docs.
    return run_apart(
        'mount -t tmpfs tmpfs /etc/dpkg && PATH=$PATH:/usr/sbin:/sbin dpkg "$@"', *options, *args
    )


def setting(name):
    return re.findall(rf"^{name}=(.*)", UNIT.read_text(), re.MULTILINE)


def readings(gateway):
    lines = gateway.run("show", "silver/readings", "--format", "json").stdout.splitlines()
    return sorted((row["sensor_id"], row["temperature_f"]) for row in map(json.loads, lines))


def take_two_readings(gateway):
    gateway.start().post("readings", {"sensor_id": "attic", "temperature": 100})
    with device(gateway.mqtt_port) as client:
        publish(client, "sensors/cellar", [{"temperature": 10}])
    gateway.stop()
    assert readings(gateway) == [("attic", 212), ("cellar", 50)]


@pytest.fixture(scope="module")
def packages(tmp_path_factory):
    folder = tmp_path_factory.mktemp("packages")
    run(ROOT / "scripts/package", "--binary", BINARY, "--out", "out", cwd=folder)
    [deb], [tarball] = folder.glob("out/*.deb"), folder.glob("out/*.tar.gz")
    yield SimpleNamespace(deb=deb, tarball=tarball, folder=folder / "out")
    shutil.rmtree(folder)


@pytest.fixture
def root(packages, tmp_path, monkeypatch):
    """A root with the .deb installed, whose binary the test's gateways run."""
    root = tmp_path / "root"
    assert "systemctl enable --now edgehost" in dpkg(root, "--install", packages.deb)
    monkeypatch.setattr("harness.gateway.BINARY", root / "usr/bin/edgehost")
    yield root
    shutil.rmtree(root)


def test_the_deb_has_all_its_files_and_names_its_needs(packages, root):
    files = {str(path.relative_to(root)) for path in root.rglob("*") if path.is_file()}
    assert files >= {f"usr/{path}" for path in SHARED} | {"usr/share/zsh/vendor-completions/_edgehost"}
    assert (root / "lib/systemd/system/edgehost.service").read_text() == UNIT.read_text()
    assert dpkg(root, "--verify", "edgehost") == ""
    for line in run("dpkg-deb", "--contents", packages.deb).splitlines():
        assert re.match(r"(.rwxr-xr-x|-rw-r--r--) root/root ", line)

    assert ".symtab" not in run("readelf", "--sections", root / "usr/bin/edgehost")
    assert b".TH" in gzip.decompress((root / "usr/share/man/man1/edgehost.1.gz").read_bytes())
    assert (
        "streams" in json.loads((root / "usr/share/edgehost/edgehost.schema.json").read_text())["properties"]
    )
    assert re.search(r"^edgehost:x:.*:/var/lib/edgehost:.*nologin$", (root / "etc/passwd").read_text(), re.M)
    assert not (root / ENABLED).is_symlink()
    assert re.search(r"data_dir +/var/lib/edgehost,", edgehost("check", "--config", root / CONFIG).stdout)

    version = run("dpkg-deb", "--field", packages.deb, "Version")
    assert edgehost("--version").stdout == f"edgehost {version}"
    depends = run("dpkg-deb", "--field", packages.deb, "Depends")
    assert re.match(r"libc6 \(>= 2\.34\), libgcc-s1, ca-certificates, ", depends)


def test_the_checksums_cover_both_packages(packages):
    checked = run(
        "sha256sum", "--check", "SHA256SUMS", cwd=packages.folder, env={**os.environ, "LC_ALL": "C"}
    )
    assert checked.splitlines() == [f"{packages.deb.name}: OK", f"{packages.tarball.name}: OK"]


def test_the_installed_binary_does_the_main_job_away_from_the_checkout(root, new_gateway, tmp_path):
    edgehost("init", "site", cwd=tmp_path)
    take_two_readings(new_gateway(under=[tmp_path / "site/edgehost.toml"]))


def test_an_upgrade_and_a_removal_keep_the_config_and_even_a_purge_keeps_the_data(
    packages, root, new_gateway, tmp_path
):
    data_dir = root / "var/lib/edgehost"
    edited = (root / CONFIG).read_text().replace("/var/lib/edgehost", str(data_dir))
    (root / CONFIG).write_text(edited)
    gateway = new_gateway()
    gateway.files = [root / CONFIG]
    gateway.start().post("readings", {"sensor_id": "attic", "temperature": 100})
    gateway.kill()

    later = root / "later"
    run("dpkg-deb", "--raw-extract", packages.deb, later)
    control = later / "DEBIAN/control"
    control.write_text(re.sub(r"(?m)^Version: .*", r"\g<0>+later", control.read_text()))
    run("dpkg-deb", "--root-owner-group", "-Znone", "--build", later)
    assert "+later) over (" in dpkg(root, "--install", root / "later.deb")
    assert (root / CONFIG).read_text() == edited
    gateway.start().stop()
    assert readings(gateway) == [("attic", 212)]

    def stored():
        return {path: path.read_bytes() for path in data_dir.rglob("*") if path.is_file()}

    before = stored()
    (root / ENABLED).parent.mkdir(parents=True)
    (root / ENABLED).symlink_to("/lib/systemd/system/edgehost.service")
    dpkg(root, "--remove", "edgehost")
    assert not (root / "usr/bin/edgehost").exists()
    assert (root / CONFIG).read_text() == edited
    assert "The data in /var/lib/edgehost was kept." in dpkg(root, "--purge", "edgehost")
    assert not (root / CONFIG).exists() and not (root / ENABLED).is_symlink()
    assert stored() == before


@pytest.mark.parametrize(
    "call, expected",
    [
        ("prerm upgrade 0.2.0", []),
        ("postrm upgrade 0.2.0", []),
        (
            "postinst configure 0.1.0",
            ["edgehost.conf", "--system daemon-reload", "try-restart edgehost.service"],
        ),
        ("prerm remove", ["stop edgehost.service"]),
        ("postrm remove", ["--system daemon-reload"]),
    ],
)
def test_under_systemd_an_upgrade_restarts_the_service_and_a_removal_stops_it(tmp_path, call, expected):
    for command in ("systemctl", "deb-systemd-invoke", "systemd-sysusers"):
        (tmp_path / command).write_text('#!/bin/sh\necho "$@"\n')
        (tmp_path / command).chmod(0o755)
    script, *args = call.split()
    under_systemd = 'mkdir -p /run/systemd/system && env -i "$@"'
    asked = run_apart(under_systemd, f"PATH={tmp_path}", ROOT / "deploy/debian" / script, *args)
    assert asked.splitlines() == expected


def test_the_tarball_is_laid_out_for_usr_local_and_runs_from_anywhere(
    packages, new_gateway, tmp_path, monkeypatch
):
    with tarfile.open(packages.tarball) as tarball:
        tarball.extractall(tmp_path, filter="data")
    folder = tmp_path / packages.tarball.name.removesuffix(".tar.gz")
    files = {str(path.relative_to(folder)) for path in folder.rglob("*")}
    assert files >= SHARED | {CONFIG, "share/zsh/site-functions/_edgehost"}
    assert (
        "\nExecStart=/usr/local/bin/edgehost " in (folder / "lib/systemd/system/edgehost.service").read_text()
    )
    monkeypatch.setattr("harness.gateway.BINARY", folder / "bin/edgehost")
    take_two_readings(new_gateway(under=[folder / CONFIG]))
    shutil.rmtree(folder)


@pytest.mark.parametrize(
    "args, message",
    [
        (["--target", "riscv64"], 'cannot use "--target riscv64"'),
        (["--out"], 'cannot use "--out"'),
        (["--binary", UNIT], "is no Linux program"),
        (["--binary", BINARY, "--without", "kafka"], "--binary makes none"),
    ],
)
def test_wrong_options_make_no_package(tmp_path, args, message):
    assert message in run(ROOT / "scripts/package", "--out", tmp_path, *args, code=1)
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    "source, options, message",
    [
        ("const char padding[60000000] = {1}; int main(void) { return 0; }", [], "may have 60000000"),
        ("int main(void) { return 0; }", ["-Wl,-z,pack-relative-relocs"], "needs glibc 2.36"),
        ("unsigned arc4random(void); int main(void) { return arc4random(); }", [], "needs glibc 2.36"),
    ],
    ids=["size", "packed relocations", "new symbol"],
)
def test_a_release_over_60_mb_or_for_a_newer_glibc_is_refused(tmp_path, source, options, message):
    """Nothing is built: a stand-in for cargo prints its arguments, and a C program is its result."""
    (tmp_path / "cargo").write_text('#!/bin/sh\necho "$@"\n')
    (tmp_path / "cargo").chmod(0o755)
    (tmp_path / "release").mkdir()
    run("cc", "-x", "c", "-", *options, "-o", tmp_path / "release/edgehost", input=source)
    env = {**os.environ, "PATH": f"{tmp_path}:{os.environ['PATH']}", "CARGO_TARGET_DIR": str(tmp_path)}
    said = run(ROOT / "scripts/package", "--without", "kafka", "--out", tmp_path / "out", env=env, code=1)
    assert "build --release --locked --no-default-features --features postgres\n" in said
    assert message in said
    assert not (tmp_path / "out").exists()


def test_systemd_accepts_the_unit_and_rates_it_as_confined(tmp_path):
    unit = tmp_path / UNIT.name
    unit.write_text(UNIT.read_text().replace("/usr/bin/edgehost", str(BINARY.resolve())))
    # It only warns of a setting that it cannot read.
    assert UNIT.name not in run("systemd-analyze", "verify", "--man=no", unit)
    assert "Overall exposure" in run("systemd-analyze", "security", "--offline=true", "--threshold=20", unit)


def system_calls(*names):
    """Expands systemd's groups, such as @privileged."""
    calls = {name for name in names if not name.startswith("@")}
    for group in set(names) - calls:
        listed = run("systemd-analyze", "syscall-filter", "--no-pager", group)
        calls |= system_calls(*re.findall(r"^ +([@\w-]+)$", listed, re.MULTILINE))
    return calls


def test_the_unit_allows_all_that_the_main_job_asks_of_the_kernel(
    new_gateway, tmp_path, monkeypatch, s3, kafka, postgres
):
    topic = kafka.topic()
    gateway = new_gateway(
        f"""
        sources.inbox = {{ kind = "files", routes = {{ "*.csv" = "s" }}, settle = "100ms" }}
        sources.m = {{ kind = "mqtt", listen = "${{MQTT_LISTEN}}", routes = {{ "s" = "s" }} }}
        sinks.k = {{ kind = "kafka", brokers = "{kafka.address}", routes = {{ "silver/s" = "{topic}" }} }}
        sinks.p = {{ kind = "postgres", url = "{postgres.url}", routes = {{ "silver/s" = "s" }} }}
        streams.s.columns.n = "long"
        streams.s.steps = [{{ plugin = "filter", with.require = ["n > 0"] }}]
        """,
        env=s3.env() | {"EDGEHOST_CACHE_DIR": str(tmp_path / "compiled")},
    )
    (gateway.folder / "counts.csv").write_text("n\n1\n")
    with monkeypatch.context() as patch:
        run_under(patch, tmp_path, "strace", "--daemonize", "--follow-forks", f"--output={tmp_path}/trace")
        gateway.start()
    gateway.post("s", {"n": 2})
    with device(gateway.mqtt_port) as client:
        publish(client, "s", [{"n": 3}])
    gateway.settle(s=3)
    gateway.process.send_signal(signal.SIGHUP)
    gateway.wait_for(lambda: "reloaded the streams" in gateway.log, "the reload")
    gateway.stop()

    trace = (tmp_path / "trace").read_text()
    assert "F_SETLEASE" in trace and "PROT_READ|PROT_EXEC" in trace
    allowed, denied = (system_calls(*line.lstrip("~").split()) for line in setting("SystemCallFilter"))
    assert set(re.findall(r"^\d+ +(\w+)\(", trace, re.MULTILINE)) - (allowed - denied) == set()
    families = set(re.findall(r" socket(?:pair)?\((\w+)", trace))
    assert {"AF_INET"} <= families <= set(setting("RestrictAddressFamilies")[0].split())


@pytest.fixture
def systemd(tmp_path):
    """Its `env` has a gateway send its notices here, and `next()` is the lines of the next one."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as inbox:
        inbox.bind(str(tmp_path / "notify"))
        inbox.settimeout(60)
        yield SimpleNamespace(
            inbox=inbox,
            env={"NOTIFY_SOCKET": inbox.getsockname(), "WATCHDOG_USEC": "300000"},
            next=lambda: inbox.recv(4096).decode().splitlines(),
        )


def test_systemd_hears_of_the_start_of_signs_of_life_and_of_the_stop(new_gateway, systemd):
    gateway = new_gateway(STREAM, env=systemd.env)
    with gateway.log_path.open("a") as log:
        gateway.process = gateway.spawn(stderr=log)
    first = systemd.next()
    assert is_listening(gateway.http_port)
    assert "READY=1" in first and any(line.startswith("STATUS=") for line in first)
    gateway.post("s", {"n": 1})
    assert [systemd.next() for _ in range(5)] == [["WATCHDOG=1"]] * 5

    gateway.process.terminate()
    while (notice := systemd.next()) == ["WATCHDOG=1"]:
        pass
    assert "STOPPING=1" in notice
    assert gateway.process.wait(30) == 0


def test_a_gateway_that_cannot_start_is_never_ready_and_only_a_wrong_config_ends_the_restarts(
    new_gateway, systemd
):
    [gives_up] = map(int, setting("RestartPreventExitStatus"))
    new_gateway("nonsense = 1", env=systemd.env).run(code=gives_up)
    gateway = new_gateway(STREAM, env=systemd.env)
    with socket.create_server(("127.0.0.1", gateway.http_port)):
        assert str(gateway.http_port) in gateway.run(code=1).stderr
    systemd.inbox.setblocking(False)
    with pytest.raises(BlockingIOError):
        systemd.next()
