//! The config's errors: each names the file and the line at fault, and says what to write in its place.

use std::path::Path;
use std::time::Duration;

use super::*;
use crate::model::table::TableName;

const BASE: &str = "[streams.s.columns]\nx = 'double'\n";

/// Lays `top`, as `site/top.toml`, over `base`, as `etc/base.toml`.
fn parse_layers(base: &str, top: &str) -> Result<Config, String> {
    let texts = [(Path::new("etc/base.toml"), base.to_owned()), (Path::new("site/top.toml"), top.to_owned())];
    Config::parse(&texts).map_err(|error| error.to_string())
}

#[track_caller]
fn parse(top: &str) -> Config {
    parse_layers(BASE, top).unwrap()
}

#[track_caller]
fn error_of_layers(base: &str, top: &str) -> String {
    parse_layers(base, top).err().expect("the config is wrong")
}

/// Asserts the error for a text that is laid over one stream. `expected` starts with the line's number.
#[track_caller]
fn assert_error(top: &str, expected: &str) {
    assert_eq!(error_of_layers(BASE, top), format!("site/top.toml:{expected}"));
}

#[test]
fn a_config_of_one_stream_gets_the_defaults() {
    let config = parse("");
    assert_eq!(config.data_dir, Path::new("etc/data"));
    assert_eq!(config.disk_limit, ByteSize(2 << 30));
    assert_eq!(config.lake.to_string(), "etc/data/lake");
    assert_eq!(config.lake.commit_every, Duration::from_secs(10));
    assert!(config.lake.enabled && config.lake.upkeep.compact);
    assert!(config.http.is_none());
    assert!(config.streams["s"].keeps_extra());
    assert!(StreamConfig::default().keeps_extra());
}

#[test]
fn tables_merge_and_other_values_replace() {
    let base = "[streams.s]\ncolumns.x = 'double'\nsteps = [{ plugin = 'filter' }, { plugin = 'units' }]";
    let config = parse_layers(base, "[streams.s]\ncolumns.y = 'long'\nsteps = [{ plugin = 'select' }]").unwrap();
    let stream = &config.streams["s"];
    assert_eq!(stream.columns.keys().map(At::get_ref).collect::<Vec<_>>(), ["x", "y"]);
    assert_eq!(stream.plugin_names(&config.files).unwrap(), ["select"]);
}

#[test]
fn a_path_starts_at_the_file_that_names_it() {
    assert_eq!(parse("data_dir = 'state'").data_dir, Path::new("site/state"));
    assert_eq!(parse("lake.url = '../lake'").lake.to_string(), "lake");
}

#[test]
fn an_error_names_the_layer_that_gave_the_value() {
    let base = "[streams.s.columns]\nx = 'double'\ny = 'doubel'\n";
    let complaint = r#"unknown type "doubel"; did you mean "double"?"#;
    assert_eq!(error_of_layers(base, "streams.s.columns.x = 'long'"), format!("etc/base.toml:3: {complaint}"));
    assert_eq!(error_of_layers(base, "\nstreams.s.columns.y = 'doubel'"), format!("site/top.toml:2: {complaint}"));
    assert!(parse_layers(base, "streams.s.columns.y = 'long'").is_ok());
}

#[test]
fn a_syntax_error_does_not_quote_the_line() {
    let error = error_of_layers(BASE, "[http]\ntoken = hunter2");
    assert!(error.starts_with("site/top.toml:2: not valid TOML: "), "{error}");
    assert!(!error.contains("hunter2"), "{error}");
    let error = error_of_layers(BASE, r#"data_dir = "C:\data""#);
    assert!(error.ends_with("; write a Windows path in 'single quotes'"), "{error}");
}

#[test]
fn a_misspelt_key_gets_the_nearest_one() {
    assert_error("gatway = 'a'", r#"1: unknown key "gatway"; did you mean "gateway"?"#);
    assert_error("[sorces.a]", r#"1: unknown key "sorces"; did you mean "sources"?"#);
    assert_error("[lake]\nenabeld = false", r#"2: unknown key "enabeld"; did you mean "enabled"?"#);
}

#[test]
fn a_key_that_resembles_none_gets_those_of_its_own_table() {
    assert_error(
        "[http]\nqqqq = 1",
        r#"2: unknown key "qqqq"; expected one of: listen, token, tls, allow_anonymous, max_connections, enabled"#,
    );
    assert_error("[http.tls]\nqqqq = 1", r#"2: unknown key "qqqq"; expected one of: cert, key, ca"#);
    assert_error(
        "[[streams.s.steps]]\nplugin = 'filter'\nkeep = 'x > 0'",
        r#"3: unknown key "keep"; a plugin's own settings are written with.keep"#,
    );
}

#[test]
fn serde_speaks_in_the_words_of_toml() {
    assert_error("\n[http]", r#"2: the key "listen" is missing"#);
    assert_error("streams.s.partition_by = 'x'", r#"1: invalid type: string "x", expected a list, in [brackets]"#);
    assert_error("sources.a = { kind = 'files', after = 'mvoe' }", r#"1: unknown value "mvoe"; did you mean "move"?"#);
}

#[test]
fn sizes_and_periods_are_checked() {
    assert_eq!(parse("disk_limit = '1MiB'").disk_limit, ByteSize(1 << 20));
    assert_error("\ndisk_limit = '1MB'", "2: disk_limit must be at least 1 MiB");
    assert_error(
        "[lake]\ncommit_every = 10",
        r#"2: expected text like "10s", above zero and in ms, s, m, h, d; found 10"#,
    );
}

#[test]
fn a_variable_must_be_set_unless_it_has_a_default_or_its_table_is_off() {
    assert_eq!(parse("gateway = '${EDGEHOST_TEST_UNSET:-roof}'").gateway, "roof");
    let http = "[http]\nlisten = '${EDGEHOST_TEST_UNSET}'\n";
    assert_error(http, "2: the environment variable EDGEHOST_TEST_UNSET is not set");
    assert!(parse(&format!("{http}enabled = false")).http.is_none());
}

#[test]
fn a_source_or_sink_needs_a_name_and_a_known_kind() {
    assert_error("\n[sources.a]", r#"2: the key "kind" is missing"#);
    assert_error("[sinks.a]\nkind = 'webhok'", r#"2: unknown value "webhok"; did you mean "webhook"?"#);
    assert_error(
        "[sources]\nkind = 'mqtt'",
        "1: give each source and sink a table with a name, such as [sources.sensors]",
    );
}

#[test]
fn a_name_must_be_safe_in_a_path() {
    let expected = r#"2: the name "../a" must be up to 100 letters, digits, _ and -, starting with a letter or digit"#;
    assert_error("\n[streams.'../a']", expected);
    assert_error("\n[sinks.'../a']", expected);
}

#[test]
fn a_name_that_refers_to_nothing_gets_a_suggestion() {
    assert_error("[sources.a]\nkind = 'opensky'\nstream = 'ss'", r#"3: unknown stream "ss"; did you mean "s"?"#);
    assert_error(
        "[sinks.a]\nkind = 'webhook'\nroutes.'silvr/s' = 'http://127.0.0.1:1'",
        r#"3: unknown table "silvr/s"; did you mean "silver/s"?"#,
    );
    assert_error(
        "streams.s.timezone = 'Europe/Pariss'",
        r#"1: unknown time zone "Europe/Pariss"; did you mean "Europe/Paris"?"#,
    );
    assert_error("streams.s.timezone = '+02:00'", r#"1: unknown time zone "+02:00"; write one like "Europe/Paris""#);
}

#[test]
fn events_need_a_stream_and_somewhere_to_go() {
    let no_stream = "etc/base.toml:1: the config has no stream; add a table such as [streams.readings.columns]";
    assert_eq!(error_of_layers("", ""), no_stream);
    let no_output = "etc/base.toml:1: the lake is turned off and there is no sink, so events would go nowhere";
    assert_eq!(error_of_layers(BASE, "lake.enabled = false"), no_output);
}

#[test]
fn only_a_timestamp_has_a_format() {
    assert_error(
        "streams.s.columns.y = { type = 'long', unit = 'ms' }",
        "1: format and unit are for timestamps; the `units` plugin converts numbers",
    );
    assert_error(
        "streams.s.columns.y = { type = 'timestamp', format = 'dd/mm' }",
        r#"1: "dd/mm" is no time format; write one like "%d/%m/%Y %H:%M""#,
    );
}

#[test]
fn steps_get_distinct_names() {
    let names = |steps: &str| {
        let config = parse(&format!("streams.s.steps = [{steps}]"));
        config.streams["s"].plugin_names(&config.files).map_err(|error| error.to_string())
    };
    let unnamed = "{ plugin = 'filter' }, { plugin = 'mine/filter.wasm' }, { plugin = 'filter' }";
    assert_eq!(names(unnamed).unwrap(), ["filter", "filter-2", "filter-3"]);
    let clash = "{ plugin = 'filter' }, { plugin = 'units', name = 'filter' }";
    assert_eq!(names(clash).unwrap_err(), r#"site/top.toml:1: another step is named "filter""#);
}

#[test]
fn a_window_is_checked() {
    let window = |name: &str, every: &str| {
        format!("[windows.{name}]\nfrom = 's'\nsize = '1h'\nevery = '{every}'\ncolumns.n = 'count(*)'")
    };
    assert_eq!(parse(&window("w", "1m")).windows["w"].timing().every, 60_000_000);
    assert_error(&window("s", "1m"), r#"1: a stream is named "s" too; give the window another name"#);
    assert_error(&window("w", "2h"), "4: `every` is longer than `size`, so some rows would be in no window");
    assert_error(&window("w", "1s"), "4: `size` may be at most 1440 times `every`");
    assert_error(&window("w", "0.5ms"), "4: a window's times lie between a millisecond and ten years");
    assert_error("windows.w.columns.n = 'agv(x)'", r#"1: unknown function "agv"; did you mean "avg"?"#);
}

#[test]
fn a_table_is_kept_by_its_own_setting_before_that_of_its_layer() {
    let keep = parse("lake.keep = { silver = '1s', 'silver/s' = '2s', bronze = '3s' }").lake.upkeep.keep;
    assert_eq!(keep.of(&TableName::Silver("s".into())), Some(Duration::from_secs(2)));
    assert_eq!(keep.of(&TableName::Bronze("s".into())), Some(Duration::from_secs(3)));
    assert_eq!(keep.of(&TableName::Alerts), None);
}

#[test]
fn an_mqtt_source_takes_only_the_keys_of_its_side() {
    let listener = format!("{BASE}[sources.a]\nkind = 'mqtt'\nroutes.t = 's'\nlisten = '127.0.0.1:1'");
    assert_eq!(
        error_of_layers(&listener, "sources.a.qos = 1"),
        "site/top.toml:1: this key is for a client of a broker, which has `url` and no `listen`"
    );
    let client = "[sources.a]\nlisten = ''\nurl = 'mqtt://127.0.0.1:1'\n";
    assert!(parse_layers(&listener, client).is_ok());
    assert_eq!(
        error_of_layers(&listener, &format!("{client}max_connections = 9")),
        "site/top.toml:4: this key is for a listener, which has `listen` and no `url`"
    );
    assert_eq!(
        error_of_layers(&listener, "sources.a.url = 'mqtt://127.0.0.1:1'"),
        "etc/base.toml:3: an MQTT source needs either `listen` (devices connect here) or `url` (a broker); \
         listen = \"\" undoes an earlier file's"
    );
}

#[test]
#[cfg(feature = "kafka")]
fn two_sources_may_not_read_one_topic_as_one_group() {
    let sources = |second_group: &str| {
        let shared = "kind = 'kafka', brokers = '127.0.0.1:1', routes.t = 's'";
        format!("sources.a = {{ {shared}, group = 'g' }}\nsources.b = {{ {shared}, group = '{second_group}' }}")
    };
    assert_error(&sources("g"), r#"2: another source reads topic "t" in the same group; give each its own group"#);
    assert_eq!(parse(&sources("h")).sources.len(), 2);
}

#[test]
fn the_fingerprint_ignores_streams_windows_and_the_order_of_keys() {
    let fingerprint = parse("gateway = 'a'\ndata_dir = 'd'").fingerprint;
    assert_eq!(parse("data_dir = 'd'\ngateway = 'a'\nstreams.t.columns.y = 'long'").fingerprint, fingerprint);
    assert_ne!(parse("gateway = 'b'\ndata_dir = 'd'").fingerprint, fingerprint);
}
