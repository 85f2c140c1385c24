"""A gateway's request is held up for longer than the lake's `history`, while another gateway does upkeep."""

import contextlib

import pytest
from harness import wait_for
from harness.upkeep import (
    SILVER,
    Files,
    HoldingProxy,
    assert_has,
    commit_name,
    config,
    event,
    tend_until,
    trickle,
    wait_until_delivered,
)

SHORT = config('history = "1s"')
COMMIT = f"{SILVER}/_delta_log/0"


@pytest.fixture
def home(new_gateway, s3):
    """The gateway near the lake. The table has its row 0."""
    gateway = new_gateway(SHORT, env=s3.env())
    gateway.load("s", [event(0)])
    return gateway


@pytest.fixture
def new_remote(new_gateway, s3, home):
    """Makes a gateway that reaches the same lake through a proxy, and returns both."""
    with contextlib.ExitStack() as stack:

        def make():
            gateway, proxy = new_gateway(SHORT, env=lake_of(home)), stack.enter_context(HoldingProxy(s3))
            gateway.env["AWS_ENDPOINT_URL"] = proxy.url
            return gateway, proxy

        yield make


def lake_of(gateway):
    return {key: value for key, value in gateway.env.items() if not key.endswith("_LISTEN")}


def hold(gateway, proxy, fragment, n):
    proxy.fragment = fragment
    gateway.start().post("s", event(n))
    gateway.wait_for(lambda: proxy.held, "the request")


def free_versions(home, n):
    """Commits `n` with a Delta checkpoint, and has every commit before it cleaned up."""
    files = Files(home.lake)
    files.skip_to_checkpoint()
    last = commit_name(home.lake.table(SILVER).version())
    home.load("s", [event(n)])
    tend_until(home, lambda: last not in files.all(), "log cleanup")


def test_a_file_that_was_vacuumed_before_its_commit_arrived_is_uploaded_again(home, new_remote):
    (remote, proxy), files = new_remote(), Files(home.lake)
    before = files.data()
    hold(remote, proxy, COMMIT, 1)
    (uploaded,) = files.data() - before
    tend_until(home, lambda: uploaded not in files.data(), "the vacuum")
    proxy.release()
    wait_until_delivered(remote)
    remote.stop()
    assert_has(home, [0, 1])


def test_a_file_whose_commit_arrives_just_before_the_vacuums_is_left(home, new_remote):
    (remote, proxy), (cleaner, cleaners_proxy), files = new_remote(), new_remote(), Files(home.lake)
    hold(remote, proxy, COMMIT, 1)
    cleaners_proxy.fragment, uploaded = COMMIT, files.data()

    def is_about_to_vacuum():
        with cleaner.spawn("--once") as run:
            remote.wait_for(lambda: cleaners_proxy.held or run.poll() is not None, "a turn")
            if cleaners_proxy.held:
                proxy.release()
                cleaners_proxy.release()
        return cleaners_proxy.held

    remote.wait_for(is_about_to_vacuum, "the file to look abandoned")
    wait_until_delivered(remote)
    remote.stop()
    assert uploaded <= files.data()
    assert_has(home, [0, 1])


@pytest.mark.parametrize("is_answer_lost", [False, True], ids=["answered", "answer lost"])
def test_a_commit_that_lands_on_a_version_that_cleanup_freed_is_made_again(home, new_remote, is_answer_lost):
    remote, proxy = new_remote()
    hold(remote, proxy, COMMIT, 1)
    free_versions(home, 2)
    # The first lie is a 500, after which the client sends the request again and finds the version taken.
    proxy.lie_about = lambda path: is_answer_lost and path == proxy.held
    proxy.release()
    wait_until_delivered(remote)
    remote.stop()
    assert_has(home, [0, 1, 2])


def test_a_late_pointer_to_an_old_delta_checkpoint_hides_no_freed_version(home, new_remote):
    (slow, slows_proxy), (remote, proxy) = new_remote(), new_remote()
    Files(home.lake).skip_to_checkpoint()
    hold(slow, slows_proxy, f"{SILVER}/_delta_log/_last_checkpoint", 1)
    hold(remote, proxy, COMMIT, 2)
    free_versions(home, 3)
    slows_proxy.release()
    proxy.release()
    for gateway in (slow, remote):
        wait_until_delivered(gateway)
        gateway.stop()
    assert_has(home, [0, 1, 2, 3])


@pytest.mark.parametrize("meanwhile", ["merged", "vacuumed"])
def test_a_merge_that_was_overtaken_is_dropped(home, new_remote, meanwhile):
    (remote, proxy), files = new_remote(), Files(home.lake)
    home.configure(config('history = "1s"\ncompact = false'))
    trickle(home.start(), range(1, 12))
    home.stop()
    before, proxy.fragment = files.data(), COMMIT
    with remote.spawn("--once") as run:
        wait_for(lambda: proxy.held, "the merge's commit")
        (merged,) = files.data() - before
        if meanwhile == "merged":
            home.configure(SHORT)
            home.run("--once")
            assert files.live() == 1
        else:
            tend_until(home, lambda: merged not in files.data(), "the vacuum")
        proxy.release()
    assert run.returncode == 0
    assert_has(home, range(12))
