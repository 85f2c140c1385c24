import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest
import trustme
from harness.gateway import Gateway
from harness.kafka import Kafka, SecureKafka
from harness.kafka_client import KafkaClient
from harness.servers import S3, Mosquitto, Postgres
from harness.web import OpenSky

SHARED_BROKER = pytest.StashKey[str]()


@contextmanager
def broker_for_all_tests():
    """Yields the address of a running Kafka."""
    # A busy machine may starve the broker for longer than its controller would usually wait.
    patient = {"broker.session.timeout.ms": 120_000}
    with (
        tempfile.TemporaryDirectory(prefix="edgehost-kafka-") as folder,
        Kafka(Path(folder), patient) as server,
    ):
        yield server.start().address


@pytest.hookimpl(optionalhook=True)
def pytest_configure_node(node):
    """When tests run side by side, the process that deals them out owns the broker."""
    config = node.config
    if SHARED_BROKER not in config.stash:
        stack = ExitStack()
        config.add_cleanup(stack.close)
        config.stash[SHARED_BROKER] = stack.enter_context(broker_for_all_tests())
    node.workerinput["kafka"] = config.stash[SHARED_BROKER]


@pytest.fixture
def new_gateway(tmp_path):
    """Makes gateways, which it ends with the test. Their logs show if the test fails."""
    made = []

    def make(config="", **options):
        made.append(Gateway(tmp_path / f"gateway-{len(made)}", config, **options))
        return made[-1]

    yield make
    for gateway in made:
        gateway.kill()
        print(gateway.log[-6000:])
        assert "panicked at runtime" not in gateway.log


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path / "mosquitto") as server:
        yield server.start()


@pytest.fixture(scope="session")
def s3(tmp_path_factory):
    with S3(tmp_path_factory.mktemp("s3")) as server:
        yield server.start()


@pytest.fixture(scope="session")
def shared_broker(request):
    if hasattr(request.config, "workerinput"):
        yield request.config.workerinput["kafka"]
    else:
        with broker_for_all_tests() as address:
            yield address


@pytest.fixture
def kafka(shared_broker):
    """The broker that all tests share, so its topics and groups need names of their own."""
    return KafkaClient(shared_broker)


@pytest.fixture
def own_kafka(tmp_path):
    """A broker that the test may stop, kill and start, and give topics of any name."""
    with Kafka(tmp_path / "kafka") as server:
        yield server.start()


@pytest.fixture(scope="module")
def secure_kafka(tmp_path_factory, pki):
    with SecureKafka(tmp_path_factory.mktemp("secure-kafka"), pki) as server:
        yield server.start()


@pytest.fixture
def postgres(tmp_path):
    with Postgres(tmp_path / "postgres") as server:
        yield server.start()


@pytest.fixture
def sky():
    with OpenSky() as server:
        yield server


@pytest.fixture(scope="session")
def pki(tmp_path_factory):
    """Paths of a CA, of a server's and a client's certificate and key, and of an unrelated CA."""
    folder, ca = tmp_path_factory.mktemp("pki"), trustme.CA()
    blobs = {"ca": ca.cert_pem, "other_ca": trustme.CA().cert_pem}
    for name, issued in {"server": ca.issue_cert("127.0.0.1"), "client": ca.issue_cert("device")}.items():
        blobs |= {f"{name}_cert": issued.cert_chain_pems[0], f"{name}_key": issued.private_key_pem}
    for name, blob in blobs.items():
        blob.write_to_path(folder / f"{name}.pem")
    return SimpleNamespace(**{name: str(folder / f"{name}.pem") for name in blobs})
