use std::path::Path;
use std::sync::Arc;

use arrow::array::{BooleanArray, Float64Array, Int64Array, StringArray, TimestampMicrosecondArray};

use super::{Syntax, Template};
use crate::config::{At, Files, Layers};
use crate::model::table::{Schemas, TableName, TableSchema};
use crate::outbox::Rows;
use crate::sinks::row::Row;
use crate::sinks::testing::{rows, string};

/// Puts a template on line 2 of the config file `city.toml`.
fn in_config(template: &str) -> (At<String>, Files) {
    let texts = [(Path::new("city.toml"), format!("# A comment.\nbody = '''{template}'''\n"))];
    let mut layers = Layers::parse(&texts).unwrap();
    let value = layers.take("body").unwrap();
    let written = layers.files.deserialize(value, &[]).unwrap();
    (written, layers.files)
}

fn read(syntax: Syntax, template: &str) -> Result<Template, String> {
    let (written, files) = in_config(template);
    Template::parse(&written, syntax, &files).map_err(|error| error.to_string())
}

fn fill(syntax: Syntax, template: &str, rows: &Rows) -> String {
    String::from_utf8(read(syntax, template).unwrap().fill(Row::new(rows, 0))).unwrap()
}

fn check_for_alerts(template: &str) -> Result<(), String> {
    let (written, files) = in_config(template);
    let routes = vec![(TableName::Alerts, written.clone())];
    let mut schemas = Schemas::new();
    schemas.insert(TableName::Alerts, Arc::new(TableSchema::alerts()));
    schemas.insert(TableName::Bronze("air".into()), Arc::new(TableSchema::bronze()));
    let template = Template::parse(&written, Syntax::Plain, &files).unwrap();
    template.check(&files, &routes, &schemas).map_err(|error| error.to_string())
}

fn message(text: &str) -> Rows {
    rows("alerts", vec![("message", string(text))])
}

#[test]
fn plain_text_is_not_escaped() {
    assert_eq!(fill(Syntax::Plain, "Alert: {{ message }}!", &message("<a> & \"b\"")), "Alert: <a> & \"b\"!");
}

#[test]
fn a_value_is_not_read_as_a_template() {
    assert_eq!(fill(Syntax::Plain, "{{message}}", &message("{{message}}")), "{{message}}");
}

#[test]
fn a_value_cannot_end_a_json_string() {
    let rows = message("a\", \"b\": \"\\\n");
    assert_eq!(fill(Syntax::Json, r#"{"text": "[{{message}}]"}"#, &rows), r#"{"text": "[a\", \"b\": \"\\\n]"}"#);
    assert_eq!(fill(Syntax::Json, r#"{"text": {{message}} }"#, &rows), r#"{"text": "a\", \"b\": \"\\\n" }"#);
}

#[test]
fn an_escaped_quote_in_the_template_does_not_end_its_string() {
    let filled = fill(Syntax::Json, r#"["\" {{message}} {{message}}", {{message}}]"#, &message("hi"));
    assert_eq!(filled, r#"["\" hi hi", "hi"]"#);
}

#[test]
fn a_whole_json_value_keeps_the_type_of_its_column() {
    let rows = rows(
        "silver/air",
        vec![
            ("count", Arc::new(Int64Array::from(vec![3]))),
            ("mean", Arc::new(Float64Array::from(vec![2.5]))),
            ("is_on", Arc::new(BooleanArray::from(vec![true]))),
            ("code", string("7")),
            ("time", Arc::new(TimestampMicrosecondArray::from(vec![0]).with_timezone("UTC"))),
        ],
    );
    let filled = fill(Syntax::Json, "[{{count}}, {{mean}}, {{is_on}}, {{code}}, {{time}}]", &rows);
    assert_eq!(filled, r#"[3, 2.5, true, "7", "1970-01-01T00:00:00.000000Z"]"#);
}

#[test]
fn only_an_alerts_column_row_is_taken_to_be_json() {
    let filled_for = |table| fill(Syntax::Json, "[{{row}}]", &rows(table, vec![("row", string(r#"{"a":1}"#))]));
    assert_eq!(filled_for("alerts"), r#"[{"a":1}]"#);
    assert_eq!(filled_for("silver/air"), r#"["{\"a\":1}"]"#);
}

#[test]
fn a_field_of_a_json_column_keeps_its_type_if_it_is_json() {
    let rows = rows("alerts", vec![("row", string(r#"{"n":1,"s":"1","list":[1],"bad":NaN}"#))]);
    let filled = fill(Syntax::Json, "[{{row.n}}, {{row.s}}, {{row.list}}, {{row.bad}}, {{row.other}}]", &rows);
    assert_eq!(filled, r#"[1, "1", [1], "NaN", null]"#);
}

#[test]
fn a_null_or_missing_value_is_what_the_syntax_has_for_nothing() {
    let rows = rows("alerts", vec![("key", Arc::new(StringArray::from(vec![None::<&str>])))]);
    assert_eq!(fill(Syntax::Json, r#"[{{key}}, "{{key}}", {{other}}]"#, &rows), r#"[null, "", null]"#);
    assert_eq!(fill(Syntax::Topic, "a/{{key}}/{{other}}", &rows), "a/_/_");
    for syntax in [Syntax::Plain, Syntax::Form, Syntax::Header] {
        assert_eq!(fill(syntax, "a={{key}}{{other}}", &rows), "a=");
    }
}

#[test]
fn a_value_cannot_add_a_field_to_a_form() {
    assert_eq!(fill(Syntax::Form, "to=me&text={{message}}", &message("é &to=1")), "to=me&text=%C3%A9%20%26to%3D1");
}

#[test]
fn a_value_cannot_add_a_header() {
    assert_eq!(fill(Syntax::Header, "{{message}}", &message("a\r\nOther: b")), "a  Other: b");
}

#[test]
fn a_value_cannot_add_a_level_or_a_wildcard_to_a_topic() {
    let filled = fill(Syntax::Topic, "alerts/{{message}}", &message("$a/b+#\0\u{fdd0}\u{1ffff}é"));
    assert_eq!(filled, "alerts/_a_b_____é");
}

#[test]
fn a_long_value_is_cut_short_in_a_header_or_a_topic() {
    let rows = message(&"x".repeat(2000));
    for syntax in [Syntax::Header, Syntax::Topic] {
        assert_eq!(fill(syntax, "{{message}}", &rows), format!("{}…", "x".repeat(1024)));
    }
    assert_eq!(fill(Syntax::Plain, "{{message}}", &rows).len(), 2000);
}

#[test]
fn the_slack_filter_escapes_before_the_syntax_does() {
    let filled = fill(Syntax::Json, r#"{"text": "{{message | slack}}"}"#, &message("<!channel> & \""));
    assert_eq!(filled, r#"{"text": "&lt;!channel&gt; &amp; \""}"#);
}

#[test]
fn a_sample_has_the_same_word_for_every_placeholder() {
    assert_eq!(read(Syntax::Topic, "a/{{key}}/{{level}}/b").unwrap().sample("_"), "a/_/_/b");
}

#[test]
fn a_malformed_template_is_reported_with_its_line_and_without_its_text() {
    let error_of = |syntax, template| read(syntax, template).err().unwrap();
    assert_eq!(error_of(Syntax::Plain, "secret {{key"), "city.toml:2: a {{ has no }}");
    assert_eq!(
        error_of(Syntax::Plain, "secret {{key|upper}}"),
        "city.toml:2: the only filter is `slack`, as in {{message|slack}}"
    );
    assert_eq!(
        error_of(Syntax::Json, r#"{"secret": {{key}}"#),
        "city.toml:2: this is not JSON (EOF while parsing an object at line 1 column 15); \
         for another kind of body, set the header Content-Type"
    );
}

#[test]
fn a_placeholder_must_name_a_column_of_a_routed_table() {
    assert_eq!(check_for_alerts("{{level}} {{row.anything}}"), Ok(()));
    assert_eq!(
        check_for_alerts("{{level}} {{mesage}}").unwrap_err(),
        r#"city.toml:2: no routed table has the column "mesage"; did you mean "message"?"#
    );
    // Bronze has the column `payload`, but is not routed. The column `message` holds no JSON.
    for name in ["payload", "payload.site", "message.site"] {
        let error = check_for_alerts(&["{{", name, "}}"].concat()).unwrap_err();
        assert!(error.starts_with(&format!("city.toml:2: no routed table has the column {name:?}")), "{error}");
    }
}
