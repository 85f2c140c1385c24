"""The config's JSON Schema, against the shipped configs, the binary's own keys and docs/reference.md."""

import json
import re
import tomllib

import pytest
from harness import ROOT
from harness.gateway import edgehost
from jsonschema import Draft7Validator

BASE = '[streams.s.columns]\nx = "double"\n'
STEP = "[[streams.s.steps]]\n"
FAR = "qqqqqqqqqqqq"
PLUGINS = sorted(path.name for path in (ROOT / "plugins/standard").iterdir())


def step(plugin, settings):
    return f'{STEP}plugin = "{plugin}"\n{settings}'


# By the title of each table in the schema, a config with `@` where a key of that table goes.
# The kinds of source and sink need no entry: the fixture `kinds` finds them in the schema.
TABLES = {
    "edgehost": "@",
    "Lake": "[lake]\n@",
    "HTTP": "[http]\n@",
    "TLS": "[http.tls]\n@",
    "Stream": "[streams.s]\n@",
    "Column": "[streams.s.columns.y]\n@",
    "Window": "[windows.w]\n@",
    "Limits": step("filter", "limits = { @ }"),
    **{plugin: step(plugin, "with = { @ }") for plugin in PLUGINS},
    "threshold rule": step("threshold", "with.rules = [{ @ }]"),
    "threshold label": step("threshold", "with.label = { @ }"),
}
# The binary's errors give these tables' keys as an example to follow.
SHOWN = {
    "Simulated range": "[streams.s.simulate]\nx = { @ }",
    "lookup column": step("lookup", "with.columns.y = { @ }"),
}


@pytest.fixture(scope="module")
def schema():
    return json.loads(edgehost("schema").stdout)


@pytest.fixture(scope="module")
def tables(schema):
    """The keys of each table that takes no others, by its title."""
    closed = [node for node in nodes(schema) if node.get("additionalProperties") is False]
    return {table["title"]: table["properties"] for table in closed}


@pytest.fixture(scope="module")
def kinds(schema):
    """For `sources` and for `sinks`, the title of each kind's table, by the kind."""
    definitions = schema["definitions"]
    found = {"sources": {}, "sinks": {}}
    for group, titles in found.items():
        any_kind = definitions[referred_name(schema["properties"][group]["additionalProperties"])]
        for choice in any_kind["anyOf"]:
            table = definitions[referred_name(choice)]
            [kind] = allowed_words(table["properties"]["kind"])
            titles[kind] = table["title"]
    return found


@pytest.fixture
def check(tmp_path):
    """Lays a text over a config with one stream, and returns the binary's complaint."""

    def run(text, code=2):
        (tmp_path / "base.toml").write_text(BASE)
        (tmp_path / "top.toml").write_text(text)
        return edgehost("check", "-c", "base.toml", "-c", "top.toml", cwd=tmp_path, code=code).stderr

    return run


def nodes(value):
    if isinstance(value, dict):
        yield value
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            yield from nodes(item)


def referred_name(reference):
    return reference["$ref"].split("/")[-1]


def allowed_words(key):
    """The values of a key that takes one of some words, or else a variable."""
    words, _variable = key["anyOf"]
    return words["enum"]


def faults(schema, text):
    return [error.message for error in Draft7Validator(schema).iter_errors(tomllib.loads(text))]


def expected(error):
    """The names that an error of the gateway or of a plugin offers."""
    offered = re.search(r"expected (?:one of:? |(?=`))(.*)", error)
    assert offered, error
    return set(re.split(r", | or ", offered[1].replace("`", "")))


def test_the_schema_is_valid_and_describes_every_key(schema, tables):
    Draft7Validator.check_schema(schema)
    references = [node for node in nodes(schema) if "$ref" in node]
    assert {node["$ref"] for node in references} == {f"#/definitions/{it}" for it in schema["definitions"]}
    # Draft 7 ignores whatever stands beside a reference.
    assert all(len(node) == 1 for node in references)
    for keys in tables.values():
        for key in keys.values():
            assert key["description"]
            if "default" in key:
                Draft7Validator({**key, "definitions": schema["definitions"]}).validate(key["default"])


@pytest.mark.parametrize(
    "path",
    [*sorted(ROOT.glob("configs/*.toml")), ROOT / "plugins/template/edgehost.toml"],
    ids=lambda path: path.name,
)
def test_a_shipped_config_passes(schema, path):
    assert faults(schema, path.read_text()) == []


@pytest.mark.parametrize(
    "text",
    [
        'disk_limit = "${A:-1.5 gb}"\nlake = { commit_every = "${A:-1s}", keep.bronze = "${A:-3}d" }',
        'disk_limit = "1.5 gb"\nlake = { commit_every = "0.5S", keep = { alerts = "1d", "silver/s" = "9d" }}',
        '[sources.a]\nkind = "${A:-files}"\nroutes = { "*.csv" = "s" }',
        'streams.s.columns = { y = "${A:-long}", z = { type = "${A:-timestamp}", unit = "${A:-ms}" } }',
        '[windows.w]\nfrom = "s"\nsize = "1m"\nlateness = 0\ncolumns = { a = "AVG( x )", b = "${A:-min}(x)"}',
        '[sinks.a]\nkind = "mqtt"\nurl = "mqtt://127.0.0.1:1"\nversion = 5\nroutes.alerts = "a"',
        step("${A:-filter}", 'with.keep = "x > 0"\nlimits.time = "${A:-2s}"'),
        step("threshold", 'with.rules = [{ name = "a", when = ["x > 0"], level = "${A:-info}" }]'),
    ],
)
def test_variables_and_rare_spellings_pass_both(schema, check, text):
    check(text, code=0)
    assert faults(schema, text) == []


@pytest.mark.parametrize(
    "text",
    [
        "http.max_connections = 9",
        "sources.a.qos = 1",
        "sinks.a.enabled = false",
        "streams.s.columns.x.required = true",
        "streams.s.simulate.x.max = 9",
        "streams.s.decoder.with.anything = 1",
        'windows.w.lateness = "0s"',
        step("mine.wasm", "with.anything = 1"),
    ],
)
def test_a_layer_needs_no_key_that_another_may_give(schema, text):
    assert faults(schema, text) == []


@pytest.mark.parametrize(
    "text",
    [
        'gatway = "a"',
        "disk_limit = 2048",
        'disk_limit = "2 gigs"',
        'lake.commit_every = "10"',
        'lake.commit_every = "0s"',
        'lake.keep.bronce = "1d"',
        'lake.enabled = "${A:-false}"',
        "http.listen = 8080",
        'sources.kind = "mqtt"',
        'sources.a.kind = "mqqt"',
        'sources.a = { kind = "files", qos = 1 }',
        'sources.a = { kind = "mqtt", url = "mqtt://127.0.0.1:1", routes.t = "s", qos = 3 }',
        'sources.a = { kind = "opensky", stream = "s", box = [1, 2] }',
        'sinks.a = { kind = "webhook", routes.s = "http://127.0.0.1:1" }',
        'sinks.a = { kind = "kafka", options.linger.ms = 5 }',
        '[streams."a b"]',
        'streams.s.partition_by = "x"',
        'streams.s.columns.y = "float"',
        'streams.s.columns._y = "long"',
        'streams.s.columns.y = { type = "long", requird = true }',
        'streams.s.decoder.plugin = "filter"',
        'windows.w = { from = "s", size = "1m", columns.a = "mean(x)" }',
        '[streams.s.steps]\nplugin = "filter"',
        STEP + 'name = "a"',
        step("filtre", ""),
        step("filter", 'keep = "x > 0"'),
        step("filter", 'with.column = "x"'),
        step("units", "with.scale = 2"),
        step("threshold", 'with.rules = [{ name = "a", when = "x > 0", level = "fatal" }]'),
    ],
)
def test_a_mistake_fails_both(schema, check, text):
    check(text)
    assert faults(schema, text)


def test_every_table_is_compared_with_the_binary(tables, kinds):
    assert set(tables) == {*TABLES, *SHOWN, "Step", *kinds["sources"].values(), *kinds["sinks"].values()}


def assert_binary_takes_exactly(keys, config, check):
    """`config` has `@` where a key goes."""
    listed = expected(check(config.replace("@", f"{FAR} = 1")))
    assert listed <= set(keys), config
    # Keys such as `enabled` are read before the rest, so the list may lack them. Each config has the
    # `kind` that it needs.
    for key in set(keys) - listed - {"kind"}:
        assert f'did you mean "{key}"?' in check(config.replace("@", f"{key}q = 1")), config


@pytest.mark.parametrize("title", TABLES)
def test_a_table_has_the_keys_that_the_binary_takes(tables, check, title):
    assert_binary_takes_exactly(tables[title], TABLES[title], check)


@pytest.mark.parametrize("group", ["sources", "sinks"])
def test_each_kind_has_the_keys_that_the_binary_takes(tables, kinds, check, group):
    for kind, title in kinds[group].items():
        assert_binary_takes_exactly(tables[title], f'[{group}.a]\nkind = "{kind}"\n@', check)


@pytest.mark.parametrize("title", SHOWN)
def test_a_small_table_has_the_keys_that_the_binary_shows(tables, check, title):
    example = re.search(r"\{ (.*) \}", check(SHOWN[title].replace("@", f"{FAR} = 1")))[1]
    assert set(re.findall(r"\w+", example)) == set(tables[title])


def test_a_step_has_the_keys_that_the_binary_takes(tables, check):
    """A stray key in a step gets advice about `with` and no list, but a list for a step gets their number."""
    for key in tables["Step"]:
        assert f'did you mean "{key}"?' in check(f"{STEP}{key}q = 1")
    assert f"with {len(tables['Step'])} elements" in check("streams.s.steps = [[]]")


def test_kinds_types_functions_and_plugins_are_those_of_the_binary(schema, tables, kinds, check):
    for group, titles in kinds.items():
        assert set(titles) == expected(check(f'{group}.a.kind = "{FAR}"'))
    assert set(allowed_words(tables["Column"]["type"])) == expected(check(f'streams.s.columns.y = "{FAR}"'))
    for function in expected(check(f'windows.w.columns.a = "{FAR}(x)"')):
        assert faults(schema, f'windows.w.columns.a = "{function}(x)"') == []
    steps = schema["definitions"]["Step"]["anyOf"]
    plugins = {choice["properties"]["plugin"].get("const") for choice in steps} - {None}
    assert plugins == set(PLUGINS) == set(re.findall(r"^\w+", edgehost("plugin", "list").stdout, re.M))


def reference_row(name, key):
    """A key's row in docs/reference.md.

    The meaning is the key's description. A last sentence `Required.` or `Default: ….` moves to the
    Default column.
    """
    meaning, _, default_in_words = key["description"].partition(" Default: ")
    if meaning.endswith(" Required."):
        meaning = meaning.removesuffix(" Required.")
        default = "required"
    elif "default" in key:
        default = f"`{json.dumps(key['default'])}`"
    else:
        default = ""
    assert not (default and default_in_words), f"{name} has two defaults, or is required and has one"
    default = default or default_in_words.removesuffix(".")
    return f"| `{name}` | {default} | {meaning} |".replace("|  |", "| |")


def reference_table(keys):
    rows = [reference_row(name, key) for name, key in keys.items()]
    return "\n".join(["| Key | Default | Meaning |", "|---|---|---|", *rows])


def tables_in_reference():
    """The table under each heading of docs/reference.md that has one."""
    _, *parts = re.split(r"^##+ (.*)\n", (ROOT / "docs/reference.md").read_text(), flags=re.M)
    found = {}
    for heading, text in zip(parts[::2], parts[1::2], strict=True):
        if rows := re.findall(r"^\|.*", text, re.M):
            assert heading not in found, f"two tables have the heading {heading}"
            found[heading] = "\n".join(rows)
    return found


def test_the_reference_equals_the_schema(tables):
    """To reword a row, change the doc comment of its field, and paste the table that this test prints."""
    written = tables_in_reference()
    corrections = []
    for title, keys in tables.items():
        heading = "Top level" if title == "edgehost" else title
        table = reference_table(keys)
        if written.pop(heading, None) != table:
            corrections.append(f'Under the heading "{heading}", the table must be:\n\n{table}')
    corrections += [f'The table under "{heading}" is not in the schema.' for heading in written]
    if corrections:
        pytest.fail("\n\n".join(["docs/reference.md differs from the schema.", *corrections]), pytrace=False)
