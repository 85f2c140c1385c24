"""What one user's process takes from, and leaves in, another user's folders."""

import os
import shutil

import pytest
from harness.gateway import edgehost

NOBODY = 65534
needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file to another user")
STREAM = """
streams.s.columns.n = "long"
streams.s.steps = [{ plugin = "units", with = { column = "n", scale = 2, as = "twice" } }]
"""


class Cache:
    """A cache in which the entry of `units` holds the code of `select`, so it shows when that is loaded."""

    def __init__(self, folder, entries):
        self.folder = folder
        self.path = folder / "above/cache"
        self.path.mkdir(parents=True)
        self.entry = self.path / entries["units"].name
        shutil.copy(entries["select"], self.entry)
        for path in (self.path.parent, self.path):
            path.chmod(0o755)

    def run_units(self, code=0):
        (self.folder / "events").write_text('{"n": 1}')
        settings = ["--with", "column=n", "--with", "scale=2"]
        env = {"EDGEHOST_CACHE_DIR": str(self.path)}
        return edgehost(
            "plugin", "test", "units", "--input", "events", *settings, env=env, cwd=self.folder, code=code
        )


@pytest.fixture(scope="module")
def entries(tmp_path_factory):
    folder = tmp_path_factory.mktemp("entries")
    (folder / "events").write_text('{"n": 1}')
    for name, settings in {"units": ["column=n", "--with", "scale=2"], "select": ["keep=n"]}.items():
        env = {"EDGEHOST_CACHE_DIR": str(folder / name)}
        edgehost("plugin", "test", name, "--input", "events", "--with", *settings, env=env, cwd=folder)
    return {name: next((folder / name).iterdir()) for name in ("units", "select")}


@pytest.fixture
def cache(tmp_path, entries):
    return Cache(tmp_path, entries)


def test_code_is_loaded_from_a_private_cache_even_below_a_sticky_folder_or_through_a_link(cache):
    cache.path.parent.chmod(0o1777)
    (cache.folder / "link").symlink_to("above/../above/cache")
    cache.path = cache.folder / "link"
    assert "unknown field `column`" in cache.run_units(code=2).stderr


@pytest.mark.parametrize(
    ("name", "mode"), [("above", 0o775), ("above/cache", 0o757), ("above/cache", 0o1777)], ids=str
)
def test_a_cache_in_a_folder_that_others_can_write_is_neither_read_nor_written(cache, name, mode):
    (cache.folder / name).chmod(mode)
    before = cache.entry.read_bytes()
    done = cache.run_units()
    assert '"n":2.0' in done.stdout
    assert f"other users can write to {cache.folder / name} " in done.stderr
    assert [path.read_bytes() for path in cache.path.iterdir()] == [before]


def test_an_entry_that_others_can_write_is_made_again(cache, entries):
    cache.entry.chmod(0o664)
    assert '"n":2.0' in cache.run_units().stdout
    assert cache.entry.read_bytes() == entries["units"].read_bytes()
    assert cache.entry.stat().st_mode & 0o022 == 0


@needs_root
@pytest.mark.parametrize("owned", ["entry", "folder", "folder above", "link"])
def test_root_loads_no_code_that_another_user_could_have_put_there(cache, owned):
    link = cache.folder / "link"
    link.symlink_to(cache.path)
    paths = {"entry": cache.entry, "folder": cache.path, "folder above": cache.path.parent, "link": link}
    os.lchown(paths[owned], NOBODY, NOBODY)
    cache.path = link
    assert '"n":2.0' in cache.run_units().stdout


@needs_root
def test_root_s_commands_leave_only_files_of_the_service_s_user(new_gateway):
    gateway = new_gateway(f'lake.url = "data/lake"\n{STREAM}', env={"EDGEHOST_CACHE_DIR": ""})
    gateway.lake.url = str(gateway.data_dir / "lake")
    gateway.data_dir.mkdir(0o750)
    os.chown(gateway.data_dir, NOBODY, NOBODY)
    (gateway.folder / "only-for-root").write_text('{"n": 1}')
    (gateway.folder / "only-for-root").chmod(0o600)

    def check_owners():
        paths = gateway.data_dir.rglob("*")
        assert [path for path in paths if (path.stat().st_uid, path.stat().st_gid) != (NOBODY, NOBODY)] == []

    commands = ["check", "status", "load s only-for-root", "replay s", "journal repair", "--once", "audit"]
    for command in [*commands, "show silver/s", "refused --retry", "refused --drop"]:
        gateway.run(*command.split())
        check_owners()
    gateway.start().post("s", {"n": 2})
    gateway.settle(s=2)
    gateway.kill()
    check_owners()
    assert gateway.lake.column("silver/s", "twice") == [2, 4]


@needs_root
def test_a_gateway_that_only_root_has_run_keeps_writing_where_only_root_can(new_gateway):
    gateway = new_gateway('streams.s.columns.n = "long"')
    gateway.data_dir.mkdir()
    os.chown(gateway.data_dir, NOBODY, NOBODY)
    gateway.start().post("s", {"n": 1})
    gateway.stop()
    gateway.load("s", [{"n": 2}])
    assert gateway.lake.column("silver/s", "n") == [1, 2]


@needs_root
def test_a_gateway_that_root_took_over_from_another_user_stays_root_s(new_gateway):
    gateway = new_gateway('streams.s.columns.n = "long"')
    gateway.load("s", [{"n": 1}])
    for path in (gateway.data_dir, gateway.data_dir / "lock"):
        os.chown(path, NOBODY, NOBODY)
    gateway.start().post("s", {"n": 2})
    gateway.stop()
    assert gateway.lake.column("silver/s", "n") == [1, 2]
