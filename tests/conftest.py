from types import SimpleNamespace

import pytest
import trustme
from harness.gateway import Gateway
from harness.servers import S3, Kafka, Mosquitto, Postgres, Tansu
from harness.web import OpenSky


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


@pytest.fixture
def kafka(tmp_path):
    with Kafka(tmp_path / "kafka") as server:
        yield server.start()


@pytest.fixture(params=[Kafka, Tansu], ids=["noida", "tansu"])
def each_kafka(request, tmp_path):
    with request.param(tmp_path / "kafka") as server:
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
