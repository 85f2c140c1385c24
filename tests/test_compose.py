"""docker-compose.yml without an engine: what it says, and its services' commands as local processes."""

import getpass
import json
import re
import shlex
import shutil
import subprocess
import tomllib
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from pathlib import Path

import psycopg
import pytest
import requests
import yaml
from deltalake.exceptions import TableNotFoundError
from harness import BINARY, ROOT, free_port, wait_for
from harness.gateway import environment
from harness.kafka import Kafka, java
from harness.lake import Lake
from harness.mqtt import device, publish
from harness.servers import S3, Server, bucket_takes_writes, weed

MANUAL = (ROOT / "docs/compose.md").read_text()
DOCKERFILE = (ROOT / "Dockerfile").read_text()
GRAFANA = ROOT / "deploy/grafana"
SECRETS = {
    name: f'-{name}@:/?#%41&+=$HOME"`;é x'
    for name in re.findall(r"^(\w+)=$", (ROOT / ".env.example").read_text(), re.MULTILINE)
}
SECRETS["HTTP_TOKEN"] = SECRETS["HTTP_TOKEN"].removesuffix("é x")
DISTRICTS = {"Centre": (20, "NORMAL"), "Nord": (60, "WARNING"), "Sud": (90, "CRITIQUE")}


def compose_config(folder, secrets, **env):
    (folder / ".env").write_text("".join(f"{name}='{value}'\n" for name, value in secrets.items()))
    command = [
        "docker-compose",
        "--env-file",
        folder / ".env",
        "--profile",
        "tools",
        "config",
        "--format=json",
    ]
    # It needs no engine, and is kept from any that this machine has.
    env |= {"DOCKER_HOST": f"unix://{folder}/none", "DOCKER_CONFIG": str(folder)}
    return subprocess.run(command, cwd=ROOT, env=environment(env), capture_output=True, text=True, timeout=60)


def read_services(folder, **env):
    done = compose_config(folder, SECRETS, **env)
    assert (done.returncode, done.stderr) == (0, "")
    # It prints a compose file, in which a dollar sign is doubled.
    return json.loads(done.stdout.replace("$$", "$"))["services"]


@pytest.fixture(scope="module")
def services(tmp_path_factory):
    return read_services(tmp_path_factory.mktemp("compose"))


def mounts(service):
    """Sources by target. An unnamed volume has none."""
    return {volume["target"]: volume.get("source") for volume in service.get("volumes", [])}


def mounted(service, path):
    """The repository's file or folder that the service sees at `path`."""
    return Path(mounts(service)[path])


def config(name):
    return tomllib.loads((ROOT / f"configs/{name}.toml").read_text())


def panels(dashboard):
    return json.loads((GRAFANA / f"dashboards/{dashboard}.json").read_text())["panels"]


def documented(start):
    """What follows `start` in each of the manual's commands that begins with it."""
    found = re.findall(rf"^{re.escape(start)}(.*)$", MANUAL.replace("\\\n", ""), re.MULTILINE)
    assert found, start
    return found


class Container(Server):
    """A service as a process, in a folder that stands for its file system."""

    def __init__(self, folder, service, places, port_inside=None):
        """`places` has what stands here for each of its addresses and paths."""
        super().__init__(folder)
        self.service = service
        self.places = {
            **{f"{host}:{port_inside}": self.address for host in ("127.0.0.1", "0.0.0.0")},
            f"-p {port_inside}": f"-p {self.port}",
            **places,
        }
        self.env = {name: self.here(value) for name, value in service.get("environment", {}).items()}

    def here(self, text):
        pattern = "|".join(map(re.escape, self.places))
        # An address with no stand-in would be another program's.
        assert not re.search(r"[\w.]:\d{4}|-p \d|0\.0\.0\.0", re.sub(pattern, "", text)), text
        return re.sub(pattern, lambda found: str(self.places[found[0]]), text)

    def command(self):
        return [self.here(word) for word in self.service["command"]]

    def start(self):
        with open(self.folder / "server.log", "a") as log:
            self.process = subprocess.Popen(
                self.command(), cwd=self.folder, env=environment(self.env), stdout=log, stderr=log
            )
        wait_for(self._is_up, f"{self.folder.name} to be healthy", 120)
        return self

    def exec(self, command, check=True):
        command = ["sh", "-ec", command] if isinstance(command, str) else command
        done = subprocess.run(
            [self.here(word) for word in command],
            cwd=self.folder,
            env=environment(self.env),
            capture_output=True,
            text=True,
            timeout=120,
        )
        assert done.returncode == 0 or not check, done.stdout + done.stderr
        return done

    def is_ready(self):
        kind, *test = self.service["healthcheck"]["test"]
        return self.exec(test[0] if kind == "CMD-SHELL" else test, check=False).returncode == 0

    def __exit__(self, *_):
        self.stop()
        for log in self.folder.glob("server.log"):
            print(f"{self.folder.name}:\n{log.read_text()[-4000:]}")


class Edgehost(Container):
    def __init__(self, folder, service, places):
        super().__init__(folder, service, places, 8080)
        for target, source in mounts(service).items():
            if source and Path(source).is_absolute():
                shutil.copytree(source, folder / Path(target).relative_to("/edgehost"))
        (folder / "bin").mkdir()
        (folder / "bin/edgehost").symlink_to(BINARY.resolve())
        self.env["PATH"] = f"{folder / 'bin'}:{environment()['PATH']}"

    def command(self):
        return [*json.loads(re.search(r"^ENTRYPOINT (.*)", DOCKERFILE, re.MULTILINE)[1]), *super().command()]

    def status(self):
        token = self.env.get("HTTP_TOKEN")
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        answer = requests.get(f"http://{self.address}/v1/status", headers=headers, timeout=60)
        assert answer.status_code == 200, answer.text
        return answer.json()

    def detail(self, part):
        return self.status()["parts"][part]["detail"]


class Mosquitto(Container):
    def __init__(self, folder, service):
        super().__init__(folder, service, {"/mosquitto/": f"{folder}/"}, 1883)
        self.places["listener 1883 0.0.0.0"] = f"listener {self.port} 127.0.0.1\nuser {getpass.getuser()}"
        for name in ("config", "data"):
            (folder / name).mkdir()
        for file in mounted(service, "/mosquitto/config").iterdir():
            (folder / "config" / file.name).write_text(self.here(file.read_text()))


class SeaweedFS(Container):
    stop_signal, port_offsets = S3.stop_signal, (*range(5), *range(10000, 10005))

    def __init__(self, folder, service):
        super().__init__(folder, service, {"=/data": f"={folder}", "=0.0.0.0": "=127.0.0.1"}, 8333)
        self.places["=8333"] = f"={self.port}"

    def command(self):
        inner = enumerate(("master", "volume", "filer", "admin"), self.port + 1)
        return weed(*super().command(), *(f"-{it}.port={port}" for port, it in inner))

    def make_bucket(self):
        """Does what `-bucket` does, for a build that lacks it."""
        (name,) = re.findall(r"-bucket=(\S+)", " ".join(self.service["command"]))
        if f"-bucket={name}" in self.process.args:
            return
        keys = self.env["AWS_ACCESS_KEY_ID"], self.env["AWS_SECRET_ACCESS_KEY"]
        wait_for(lambda: bucket_takes_writes(self.address, *keys, name), "the bucket")


class ComposeKafka(Kafka):
    """The broker with only Compose's settings. `address` is the port that Compose publishes."""

    def __init__(self, folder, service):
        super().__init__(folder)
        inside, controller = (f"127.0.0.1:{free_port()}" for _ in range(2))
        self.places = {"kafka:19092": inside, "/opt/kafka/bin/": f"{folder}/"}
        places_of_settings = {
            "kafka:19093": controller,
            "//:19092": f"//{inside}",
            "//:19093": f"//{controller}",
            "//:9092": f"//{self.address}",
            "127.0.0.1:9092": self.address,
            "/var/lib/kafka/": f"{folder}/",
        }
        self.shell = Container(folder, service, self.places | places_of_settings)
        self.cluster_id = self.shell.env["CLUSTER_ID"]
        # The image turns KAFKA_LOG_DIRS into log.dirs, and so on.
        self.settings = {
            name.removeprefix("KAFKA_").lower().replace("_", "."): value
            for name, value in self.shell.env.items()
            if name.startswith("KAFKA_")
        }
        # Maven has Kafka's classes, but not the scripts that start them.
        tool = shlex.join(java("org.apache.kafka.tools.TopicCommand", options=self.jvm))
        (folder / "kafka-topics.sh").write_text(f'#!/bin/sh\nexec {tool} "$@"\n')
        (folder / "kafka-topics.sh").chmod(0o755)

    def is_ready(self):
        return super().is_ready() and self.shell.is_ready()


class Stack:
    """Starts services as a test asks for them, and gives each the addresses of those before it."""

    def __init__(self, folder, services, running):
        self.folder, self.services, self.running, self.places = folder, services, running, {}

    def _start(self, container):
        return self.running.enter_context(container).start()

    def mosquitto(self):
        server = self._start(Mosquitto(self.folder / "mosquitto", self.services["mosquitto"]))
        self.places["mosquitto:1883"] = server.address
        return server

    def seaweedfs(self):
        server = self._start(SeaweedFS(self.folder / "seaweedfs", self.services["seaweedfs"]))
        server.make_bucket()
        self.places["seaweedfs:8333"] = server.address

    def kafka(self):
        server = self._start(ComposeKafka(self.folder / "kafka", self.services["kafka"]))
        self.places["kafka:19092"] = server.places["kafka:19092"]
        return server

    def make_topics(self, kafka):
        topics = Container(self.folder / "topics", self.services["topics"], kafka.places)
        topics.exec(topics.service["command"])

    def postgres(self, server):
        """Does what the image does at its first start."""
        self.places["postgres:5432"] = server.address
        service = self.services["postgres"]
        user, password, name = (service["environment"][f"POSTGRES_{it}"] for it in ("USER", "PASSWORD", "DB"))
        server.sql(f"create role {user} superuser login password '{password}'")
        server.sql(f"create database {name} owner {user}")
        shell = Container(self.folder / "postgres-shell", service, {"-p 5432": f"-p {server.port}"})
        shell.env |= {"PGHOST": "127.0.0.1", "PGPORT": str(server.port), "PGPASSWORD": password}
        assert shell.is_ready()
        for script in sorted(mounted(service, "/docker-entrypoint-initdb.d").iterdir()):
            shell.exec(["psql", "-v", "ON_ERROR_STOP=1", "-U", user, "-d", name, "-f", str(script)])
        return shell

    def city_servers(self, postgres):
        """Returns Mosquitto and Kafka."""
        self.seaweedfs()
        kafka = self.kafka()
        self.make_topics(kafka)
        self.postgres(postgres)
        return self.mosquitto(), kafka

    def edgehost(self, name, number=1):
        return Edgehost(self.folder / f"{name}-{number}", self.services[name], self.places)

    def up(self, name, number=1):
        return self._start(self.edgehost(name, number))

    def as_grafana(self, query):
        """Rows as dicts, through the provisioned data source, with the city dashboard's last hour."""
        service = self.services["grafana"]
        file = mounted(service, "/etc/grafana/provisioning/datasources/edgehost.yml")
        (source,) = yaml.safe_load(file.read_text())["datasources"]
        now = datetime.now(UTC)
        between = rf"\1 BETWEEN '{now - timedelta(hours=1)}' AND '{now}'"
        with psycopg.connect(
            f"postgres://{self.places[source['url']]}/{source['jsonData']['database']}",
            user=source["user"],
            password=service["environment"][source["secureJsonData"]["password"].removeprefix("$")],
            sslmode=source["jsonData"]["sslmode"],
            row_factory=psycopg.rows.dict_row,
        ) as db:
            return db.execute(re.sub(r"\$__timeFilter\((\w+)\)", between, query)).fetchall()

    def dashboard(self, name):
        return {panel["title"]: self.as_grafana(panel["targets"][0]["rawSql"]) for panel in panels(name)}


@pytest.fixture
def stack(tmp_path, services):
    with ExitStack() as running:
        yield Stack(tmp_path, services, running)


def lake_of(container):
    return Lake(container.env["LAKE_URL"], container.env)


def wait_for_rows(lake, table, count):
    def rows():
        try:
            found = lake.rows(table)
        except TableNotFoundError:
            return None
        return len(found) >= count and found

    return wait_for(rows, f"{count} rows in {table}", 120)


def wait_for_equal_shares(workers):
    """Of two topics with 6 partitions each."""

    def shares():
        return {len(re.findall(r"\d+", worker.detail("sources.bus"))) for worker in workers}

    wait_for(lambda: shares() == {12 // len(workers)}, f"{len(workers)} workers to share the partitions", 120)


def test_every_image_has_an_exact_version(services):
    images = [it["image"] for it in services.values() if "build" not in it]
    images += re.findall(r"^FROM (\S+)", DOCKERFILE, re.MULTILINE)
    assert [it for it in images if not re.fullmatch(r"[\w/-]+:\d+(\.\d+)+(-\w+)?", it)] == []
    rust = tomllib.loads((ROOT / "runtime/Cargo.toml").read_text())["package"]["rust-version"]
    assert f"FROM rust:{rust}." in DOCKERFILE


def test_ports_are_published_on_loopback_only(services):
    ports = [port for service in services.values() for port in service.get("ports", [])]
    assert {port.get("host_ip") for port in ports} == {"127.0.0.1"}
    assert not any("network_mode" in service for service in services.values())


def test_each_server_has_a_health_check_that_its_users_wait_for(services):
    for name, service in services.items():
        assert ("healthcheck" in service) == ("restart" in service) == (name not in ("taxi", "topics")), name
        for needed, how in service.get("depends_on", {}).items():
            expected = "service_completed_successfully" if needed == "topics" else "service_healthy"
            assert how["condition"] == expected, name


@pytest.mark.parametrize("name", SECRETS)
def test_an_empty_secret_is_refused_by_name(tmp_path, name):
    done = compose_config(tmp_path, {**SECRETS, name: ""})
    assert done.returncode != 0
    assert "set it in .env" in done.stderr and name in done.stderr


def test_every_password_comes_from_the_env_file_unchanged(services):
    settings = [it for service in services.values() for it in service.get("environment", {}).items()]
    secret = {value for name, value in settings if re.search("PASSWORD|SECRET|TOKEN", name)}
    assert secret == set(SECRETS.values())
    assert ".env" in (ROOT / ".gitignore").read_text().split()


def test_the_manuals_first_line_makes_a_different_secret_for_each_name(tmp_path):
    shutil.copy(ROOT / ".env.example", tmp_path)
    subprocess.run(["sh", "-ec", "grep" + documented("grep")[0]], cwd=tmp_path, check=True)
    made = dict(line.split("=") for line in (tmp_path / ".env").read_text().splitlines())
    assert made.keys() == SECRETS.keys()
    assert len({value for value in made.values() if len(value) == 32}) == len(SECRETS)


def test_workers_share_nothing_that_would_stop_them_scaling(services):
    worker = services["worker"]
    assert not worker.keys() & {"ports", "hostname", "container_name"}
    assert mounts(worker)["/edgehost/data"] is None
    assert "gateway" not in config("worker")


def test_worker_has_the_citys_streams_without_their_stateful_steps():
    streams = config("city")["streams"]
    for stream in streams.values():
        del stream["simulate"]
        stream["steps"] = [step for step in stream["steps"] if step["plugin"] != "threshold"]
    assert config("worker")["streams"] == streams


def test_the_image_is_not_root_and_its_build_gets_every_embedded_file():
    assert re.findall(r"^USER (.*)", DOCKERFILE, re.MULTILINE) == ["10001:10001"]
    build = DOCKERFILE.split("\nFROM ")[1]
    copied = {it for line in re.findall(r"^COPY (.*) \S+$", build, re.MULTILINE) for it in line.split()}
    rules = (ROOT / ".dockerignore").read_text().splitlines()
    assert "*" in rules
    assert {rule[1:] for rule in rules if rule.startswith("!")} == copied

    needed = {"Cargo.toml", "Cargo.lock", "runtime"}
    for file in (ROOT / "runtime/src").rglob("*.rs"):
        embedded = r'(?:include_\w+!\((?:concat!\()?|path: )"(?:\.\./)+(\w+)'
        needed |= {it for it in re.findall(embedded, file.read_text()) if (ROOT / it).exists()}
    assert needed == copied


def test_grafana_is_given_both_dashboards_and_the_data_source_that_they_name(services):
    grafana = services["grafana"]
    file = mounted(grafana, "/etc/grafana/provisioning/dashboards/edgehost.yml")
    (provider,) = yaml.safe_load(file.read_text())["providers"]
    names = sorted(it.stem for it in mounted(grafana, provider["options"]["path"]).iterdir())
    assert names == ["city", "taxi"]
    (source,) = yaml.safe_load((GRAFANA / "datasource.yml").read_text())["datasources"]
    for panel in panels("city") + panels("taxi"):
        assert panel["datasource"] == {"type": source["type"], "uid": source["uid"]}
        assert len(panel["targets"]) == 1


def test_the_taxi_dashboard_has_the_queries_of_kpis_sql():
    kpis = re.sub(r"--.*", "", (ROOT / "examples/taxi/kpis.sql").read_text()).split(";")[:-1]
    assert [it["targets"][0]["rawSql"].split() for it in panels("taxi")] == [it.split() for it in kpis]


def test_mosquitto_takes_only_its_password_also_after_a_restart(stack):
    broker = stack.mosquitto()
    broker.stop()
    broker.start()
    logins = [(None, None), ("edgehost", "wrong"), ("edgehost", SECRETS["MQTT_PASSWORD"])]
    refused = []
    for login in logins:
        with device(broker.port, prepare=lambda it, login=login: it.username_pw_set(*login)) as client:
            refused.append(client.verdict.is_failure)
    assert refused == [True, True, False]


def test_kafka_has_the_scripts_topics_and_no_others_and_keeps_them_through_a_second_up(stack):
    kafka = stack.kafka()
    stack.make_topics(kafka)
    # A transaction needs the settings for a single broker.
    producer = kafka.producer(**{"transactional.id": "test"})
    producer.init_transactions(90)
    producer.begin_transaction()
    producer.produce("traffic-raw", "kept")
    producer.commit_transaction(90)
    assert not kafka.producer().list_topics("misspelt", 60).topics["misspelt"].partitions

    kafka.stop()
    stack.make_topics(kafka.start())
    cluster = kafka.admin().list_topics(timeout=60)
    assert cluster.cluster_id == stack.services["kafka"]["environment"]["CLUSTER_ID"]
    sizes = {name: len(it.partitions) for name, it in cluster.topics.items() if not name.startswith("__")}
    assert sizes == dict.fromkeys(config("stack")["sinks"]["bus"]["routes"].values(), 6)
    assert [record.value() for record in kafka.read("traffic-raw")] == [b"kept"]


def publish_two_minutes(broker, start):
    """From 10 sensors of each kind in each district; the last of the times closes both minutes."""
    login = ("edgehost", SECRETS["MQTT_PASSWORD"])
    sensors = [(district, number) for district in DISTRICTS for number in range(10)]
    with device(broker.port, prepare=lambda it: it.username_pw_set(*login)) as client:
        for second in (0, 30, 60, 90, 300):
            time = (start + timedelta(seconds=second)).isoformat()
            traffic, pollution = [], []
            for district, number in sensors:
                common = {"sensor_id": f"{district}_{number}", "district": district, "timestamp": time}
                traffic.append(common | {"speed_kmh": 30 + number, "vehicle_count": number})
                pollution.append(common | {"pm25": DISTRICTS[district][0], "co2": 420})
            publish(client, "city/traffic/cam", traffic)
            publish(client, "city/pollution/air", pollution)
        publish(client, "city/traffic/cam", [{"sensor_id": "broken", "speed_kmh": 999}])


@pytest.mark.timeout(600)
def test_published_events_reach_the_lake_through_three_workers_and_the_city_dashboard(postgres, stack):
    broker, kafka = stack.city_servers(postgres)
    workers = [stack.up("worker", number) for number in (1, 2, 3)]
    wait_for_equal_shares(workers)
    gateway = stack.up("gateway")
    wait_for(lambda: "subscribed" in gateway.detail("sources.sensors"), "the subscription")
    start = datetime.now(UTC).replace(second=0, microsecond=0) - timedelta(minutes=20)
    publish_two_minutes(broker, start)

    lake = lake_of(workers[0])
    for table in ("silver/traffic", "silver/pollution"):
        rows = wait_for_rows(lake, table, 150)
        assert len(rows) == len({(row["sensor_id"], row["timestamp"]) for row in rows}) == 150
    assert len(wait_for_rows(lake, "rejects/traffic", 1)) == 1
    assert all(worker.status()["streams"]["traffic"]["accepted"] for worker in workers)
    assert "lake" not in gateway.status()["parts"]

    def alerts():
        return {json.loads(it.value())["rule"] for it in kafka.read("city-alerts")}

    wait_for(lambda: alerts() == {"high_pm25", "WARNING", "CRITIQUE"}, "the alerts")
    wait_for(lambda: stack.as_grafana("select to_regclass('district_stats') as it")[0]["it"], "the table")
    wait_for(lambda: len(stack.as_grafana("select 1 from district_stats")) >= 6, "two minutes of windows")
    shown = stack.dashboard("city")
    assert {it["District"]: (it["PM2.5"], it["Level"]) for it in shown.pop("Latest minute")} == DISTRICTS
    figures = {}
    for rows in shown.values():
        time, metric, column = rows[0]
        assert (time, metric) == ("time", "metric")
        assert [it["time"] for it in rows[:6]] == [start + timedelta(minutes=it) for it in (1, 1, 1, 2, 2, 2)]
        figures[column] = {it[column] for it in rows}
    assert [type(it) for it in figures.pop("predicted_pm25")] == [float]
    assert figures == {"avg_pm25": {20, 60, 90}, "avg_speed": {34.5}, "max_density": {9}}

    # As after `down` and `up`, when a worker has a new data_dir.
    while workers:
        wait_for_equal_shares(workers)
        workers.pop().stop()
    stack.up("worker", 4)
    broker.exec("mosquitto_pub" + documented("mosquitto_pub")[0])
    rows = wait_for_rows(lake, "silver/pollution", 151)
    assert [row["sensor_id"] for row in rows[150:]] == ["air_9"]


@pytest.mark.timeout(600)
def test_the_manuals_simulator_fills_the_lake_and_its_commands_show_it(postgres, stack, tmp_path):
    stack.services = read_services(tmp_path, GATEWAY_FLAGS=documented("GATEWAY_FLAGS=")[0].split()[0])
    stack.city_servers(postgres)
    running = {name: stack.up(name) for name in ("gateway", "worker")}
    wait_for_rows(lake_of(running["worker"]), "silver/traffic", 1)
    said = {
        name: it.exec(documented(f"docker compose exec {name} ")[0]).stdout for name, it in running.items()
    }
    assert "cam_" in said["worker"]
    assert "sinks.warehouse" in said["gateway"]


def test_the_manuals_taxi_commands_fill_the_lake_and_the_dashboard(postgres, stack):
    stack.seaweedfs()
    shell = stack.postgres(postgres)
    taxi = stack.edgehost("taxi")
    for arguments in documented("docker compose run --rm taxi "):
        taxi.exec(f"{shlex.join(taxi.service['entrypoint'])} {arguments}")
    (star,) = documented("docker compose exec -T postgres ")
    shell.exec(f"cd {shlex.quote(str(ROOT))}; {star}")

    trips, shown = lake_of(taxi).rows("silver/trips"), stack.dashboard("taxi")
    assert shown["Trips"] == [{"trips": len(trips)}]
    assert float(shown["Revenue"][0]["revenue"]) == pytest.approx(sum(it["total_amount"] for it in trips))
    for panel in panels("taxi"):
        rows = shown[panel["title"]]
        labels = [panel["options"]["xField"]] if panel["type"] == "barchart" else []
        assert rows and list(rows[0])[:-1] == labels, panel["title"]
        assert all(isinstance([*row.values()][-1], int | Decimal) for row in rows), panel["title"]
    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        stack.as_grafana("delete from fact_trip")
    with pytest.raises(OSError):
        Lake(taxi.env["LAKE_URL"], taxi.env | {"AWS_SECRET_ACCESS_KEY": "wrong"}).table("silver/trips")
