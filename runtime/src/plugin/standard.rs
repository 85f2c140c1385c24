//! The plugins that are built into the binary. They run as any other component does.

use std::io::Read;

use flate2::bufread::GzDecoder;

pub struct Standard {
    pub name: &'static str,
    pub summary: &'static str,
    /// Each key of `with` and a few words on what it means, for `edgehost plugin list`.
    pub settings: &'static [(&'static str, &'static str)],
    /// The JSON Schema of `with`. The plugin's own tests derive it from its `Settings` struct.
    pub settings_schema: &'static str,
    gzipped: &'static [u8],
}

impl Standard {
    /// The component, unpacked.
    pub fn wasm(&self) -> Vec<u8> {
        let mut wasm = Vec::new();
        GzDecoder::new(self.gzipped).read_to_end(&mut wasm).expect("the build script packed it");
        wasm
    }
}

macro_rules! standard {
    ($name:literal, $summary:literal, $($key:literal: $meaning:literal),+ $(,)?) => {
        Standard {
            name: $name,
            summary: $summary,
            settings: &[$(($key, $meaning)),+],
            settings_schema: include_str!(concat!("../../../plugins/standard/", $name, "/settings.schema.json")),
            gzipped: include_bytes!(concat!(env!("OUT_DIR"), "/", $name, ".wasm.gz")),
        }
    };
}

pub static ALL: &[Standard] = &[
    standard!("filter", "keeps the rows that meet conditions",
        "keep": "conditions; a row that fails one is filtered",
        "require": "conditions; a row that fails one is rejected, with it as the reason",
    ),
    standard!("units", "converts speed, length, temperature or pressure",
        "column": "the column to convert",
        "from, to": "units, such as \"m/s\" and \"km/h\"",
        "scale, offset": "instead of units: value × scale + offset",
        "as": "the new column; by default it replaces `column`",
    ),
    standard!("threshold", "raises alerts, and labels rows",
        "rules": "a list of { name, when, level, clear, message }; the first match wins",
        "key": "columns; alert only when a key's rule changes, and when it resolves",
        "label": "{ column, otherwise }: writes the rule's name to each row",
    ),
    standard!("select", "renames and drops columns",
        "rename": "{ old = \"new\" }",
        "drop": "columns to leave out",
        "keep": "columns to keep; all others that are not renamed are left out",
    ),
    standard!("dedupe", "filters rows whose key was seen before",
        "key": "the columns that make a row a repeat",
        "within": "such as \"10m\"; by default a key counts for as long as it is remembered",
        "time": "the timestamp that `within` measures; by default _received_at",
        "max_keys": "how many keys to remember; by default 100000",
    ),
    standard!("lookup", "joins a small CSV table, given as files = { table = \"zones.csv\" }",
        "on": "the stream's column",
        "key": "the table's column; by default named as `on`",
        "columns": "{ new = \"TableColumn\" } or { new = { from, type } }; by default all, as text",
        "missing": "\"null\" (the default), \"filter\" or \"reject\"",
    ),
    standard!("calendar", "adds parts of a time, in the stream's time zone",
        "column": "the timestamp",
        "hour, weekday, weekend": "names for the new columns; by default these three. Monday is 1",
        "day, month, year": "names for further columns",
        "timezone": "instead of the stream's",
    ),
    standard!("predict", "scores a linear or LightGBM model, given as files = { model = \"model.txt\" }",
        "as": "the new column; by default `prediction`",
        "features": "{ feature = \"column\" }, where a column is not named as the model's feature",
    ),
];
