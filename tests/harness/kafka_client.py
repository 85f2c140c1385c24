"""What tests do to a Kafka broker, with Confluent's client."""

import socket
import struct
import uuid
from contextlib import closing

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, AlterConfigOpType, ConfigEntry, ConfigResource, NewTopic

from . import wait_for


def unique_name():
    return f"t{uuid.uuid4().hex}"


# What a broker answers while a partition or a group moves to it or from it.
ELECTION_ERRORS = {
    KafkaError.LEADER_NOT_AVAILABLE,
    KafkaError.NOT_LEADER_FOR_PARTITION,
    KafkaError.OFFSET_NOT_AVAILABLE,
    KafkaError.NOT_COORDINATOR,
    KafkaError.COORDINATOR_NOT_AVAILABLE,
    KafkaError.COORDINATOR_LOAD_IN_PROGRESS,
    KafkaError._TRANSPORT,
}


def despite_elections(ask):
    """The answer of `ask`, which is repeated while leaders change."""

    def answer():
        try:
            return ask()
        except KafkaException as error:
            if error.args[0].code() not in ELECTION_ERRORS:
                raise
            return None

    return wait_for(answer, "Kafka to elect a leader", 120)


class KafkaClient:
    replicas = 1

    def __init__(self, address):
        self.address = address
        self._admin = None

    def admin(self):
        if self._admin is None:
            settings = {"bootstrap.servers": self.address, "reconnect.backoff.max.ms": 500, "log_level": 0}
            self._admin = AdminClient(settings)
        return self._admin

    def close_admin(self):
        self._admin = None

    def create(self, *topics, partitions=1, config=None, assignment=None):
        """`assignment` lists, for each partition, the ids of the nodes that hold it."""
        if assignment:
            layout = {"num_partitions": len(assignment), "replica_assignment": assignment}
        else:
            layout = {"num_partitions": partitions, "replication_factor": self.replicas}
        new = [NewTopic(name, config=config or {}, **layout) for name in topics]
        for made in self.admin().create_topics(new).values():
            made.result(90)
        wait_for(lambda: all(self.partitions(name) for name in topics), f"the topics {topics}")

    def topic(self, partitions=1, **options):
        """Creates a topic that no other test has, and returns its name."""
        name = unique_name()
        self.create(name, partitions=partitions, **options)
        return name

    def delete(self, *topics):
        for deleted in self.admin().delete_topics(list(topics)).values():
            deleted.result(90)
        wait_for(lambda: not any(self.partitions(name) for name in topics), f"the end of {topics}")

    def configure(self, topic, key, value):
        change = ConfigEntry(key, str(value), incremental_operation=AlterConfigOpType.SET)
        resource = ConfigResource(ConfigResource.Type.TOPIC, topic, incremental_configs=[change])
        self.admin().incremental_alter_configs([resource])[resource].result(90)

    def members(self, group):
        """The client ids of the group's members."""
        described = despite_elections(
            lambda: self.admin().describe_consumer_groups([group])[group].result(90)
        )
        return sorted(member.client_id for member in described.members)

    def partitions(self, topic):
        """Each partition's `leader`, `replicas` and `isrs`, by its number."""
        return self.admin().list_topics(topic, 60).topics[topic].partitions

    def producer(self, **settings):
        return Producer({"bootstrap.servers": self.address, "enable.idempotence": True, **settings})

    def produce(self, topic, records, **settings):
        """Each is a value, or a dict of `produce`'s arguments."""
        producer = self.producer(**settings)
        errors = []
        for record in records:
            record = record if isinstance(record, dict) else {"value": record}
            producer.produce(topic, on_delivery=lambda error, _: errors.append(error), **record)
        assert producer.flush(90) == 0 and not any(errors), errors

    def consumer(self, group="tests", **settings):
        fixed = {"bootstrap.servers": self.address, "group.id": group, "enable.auto.commit": False}
        return Consumer(fixed | settings)

    def group_offsets(self, group, topic, partitions=1):
        asked = [TopicPartition(topic, number) for number in range(partitions)]
        with closing(self.consumer(group)) as consumer:
            return [it.offset for it in despite_elections(lambda: consumer.committed(asked, 60))]

    def watermarks(self, topic, partition=0):
        """The partition's first offset, and the one after its last."""
        with closing(self.consumer()) as consumer:
            return despite_elections(
                lambda: consumer.get_watermark_offsets(TopicPartition(topic, partition), 60)
            )

    def read(self, topic):
        """All that the topic holds now, less the records of aborted and open transactions."""
        settings = {"enable.partition.eof": True, "auto.offset.reset": "earliest", "fetch.wait.max.ms": 10}
        consumer = self.consumer(**settings)
        partitions = self.partitions(topic)
        consumer.assign([TopicPartition(topic, number, 0) for number in partitions])
        messages = []
        ended = set()

        def read_more():
            for message in consumer.consume(20000, 0.1):
                if not message.error():
                    messages.append(message)
                elif message.error().code() == KafkaError._PARTITION_EOF:
                    ended.add(message.partition())
                else:
                    raise KafkaException(message.error())
            return ended == set(partitions)

        wait_for(read_more, f"the end of {topic}", 120)
        consumer.close()
        return messages


def _frame(body):
    return struct.pack(">i", len(body)) + body


def _crc32c(data):
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0x82F63B78 * (crc & 1)
    return crc ^ 0xFFFFFFFF


def produce_raw(kafka, topic, value, headers):
    """Sends one record of under 64 bytes, whose headers' names may be any bytes. No client would."""

    def sized(data):
        return bytes([2 * len(data)]) + data

    pairs = b"".join(sized(name) + sized(text) for name, text in headers)
    record = sized(b"\0\0\0\1" + sized(value) + bytes([2 * len(headers)]) + pairs)
    summed = struct.pack(">hiqqqhii", 0, 0, 0, 0, -1, -1, -1, 1) + record
    batch = bytes(8) + _frame(struct.pack(">ibI", 0, 2, _crc32c(summed)) + summed)
    name = struct.pack(">h", len(topic)) + topic.encode()
    body = struct.pack(">hhii", -1, 1, 5000, 1) + name + struct.pack(">ii", 1, 0) + _frame(batch)
    produce_v3 = struct.pack(">hhih", 0, 3, 1, 0)
    host, port = kafka.address.split(":")
    with socket.create_connection((host, int(port)), 60) as connection:
        connection.sendall(_frame(produce_v3 + body))
        answer = connection.makefile("rb")
        reply = answer.read(struct.unpack(">i", answer.read(4))[0])
    # The error code follows the correlation id, the topic, and the partition's number.
    (error,) = struct.unpack_from(">h", reply, 8 + len(name) + 8)
    assert error == 0, f"Kafka refused the record with error {error}"
