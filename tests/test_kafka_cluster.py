"""A gateway and workers on three brokers, of which one is killed."""

import json

import pytest
from harness import wait_for
from harness.kafka import Cluster
from harness.senders import Senders
from harness.workers import (
    column_by_place,
    group_of,
    rows_of,
    values_by_place,
    wait_for_no_lag,
    wait_until_shared,
    worker_config,
)

pytestmark = pytest.mark.timeout(900)


@pytest.fixture
def cluster(tmp_path):
    with Cluster(tmp_path / "cluster") as nodes:
        yield nodes.start()


def forwarder_config(cluster, topic):
    return f"""
        lake.enabled = false
        streams.s.columns.n = "long"
        [sinks.k]
        kind = "kafka"
        brokers = "{cluster.address}"
        routes = {{ "bronze/s" = "{topic}" }}
        key = "n"
    """


def wait_for_replicas(cluster, topic, count):
    """Until so many nodes are in sync for each partition of the topic and of the groups' offsets."""

    def counts():
        names = [topic, "__consumer_offsets"]
        return {len(it.isrs) for name in names for it in cluster.partitions(name).values()}

    wait_for(lambda: counts() == {count}, f"{count} replicas in sync", 180)


def test_no_record_is_lost_or_doubled_when_each_leader_is_killed_under_load(new_gateway, cluster, tmp_path):
    topic = cluster.topic(assignment=[[1, 2, 3], [2, 3, 1], [3, 1, 2]], config={"min.insync.replicas": "2"})
    gateway = new_gateway(forwarder_config(cluster, topic)).start()
    config = 'lake.commit_every = "1s"\n' + worker_config(cluster.address, {topic: "s"})
    workers = [new_gateway(config, env={"LAKE_URL": str(tmp_path / "lake")}).start() for _ in range(2)]
    wait_until_shared(workers, 3)

    def wait_until_new_records_are_delivered():
        ends = [cluster.watermarks(topic, number)[1] for number in range(3)]

        def has_passed_them():
            offsets = cluster.group_offsets(group_of(topic), topic, 3)
            return all(offset > end for offset, end in zip(offsets, ends, strict=True))

        wait_for(has_passed_them, "new records of every partition to reach the lake", 180)

    with Senders(lambda number: {"n": number}) as senders:
        senders.http(gateway, "s", batch=10)
        # In three turns the controller and the group's coordinator are killed too.
        for node in cluster.nodes.values():
            wait_until_new_records_are_delivered()
            assert node in [cluster.leader(topic, number) for number in range(3)]
            node.kill()
            wait_for_replicas(cluster, topic, 2)
            wait_until_new_records_are_delivered()
            node.start()
            wait_for_replicas(cluster, topic, 3)
    gateway.settle(s=len(senders.numbers))
    wait_for_no_lag(cluster, group_of(topic), topic)

    records = values_by_place(cluster.read(topic))
    numbers = [(at, json.loads(value)["n"]) for at, value in records]
    # The sink promises each event at least once, and the source each record once.
    assert {number for _, number in numbers} == set(senders.numbers)
    lake = workers[0].lake
    assert column_by_place(lake, "bronze/s", "payload") == records
    assert column_by_place(lake, "silver/s", "n") == numbers
    assert rows_of(lake, "alerts") == []
    workers[0].run("audit")


def test_rows_wait_on_disk_while_too_few_replicas_are_in_sync(new_gateway, cluster):
    topic = cluster.topic(assignment=[[1, 2, 3]], config={"min.insync.replicas": "3"})
    cluster.nodes[3].kill()
    wait_for(lambda: len(cluster.partitions(topic)[0].isrs) == 2, "the replica to be missed", 120)
    gateway = new_gateway(forwarder_config(cluster, topic)).start()
    gateway.post("s", [{"n": number} for number in range(100)])
    gateway.wait_for(lambda: gateway.part("sinks.k")["state"] == "down", "the sink to be down", 180)
    assert gateway.counts("s")["pending"] == 100

    cluster.nodes[3].start()
    gateway.wait_for(lambda: gateway.counts("s")["written"] == 100, "the rows to be delivered", 180)
    assert {json.loads(record.value())["n"] for record in cluster.read(topic)} == set(range(100))
