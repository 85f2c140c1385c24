//! CSV as spreadsheets and loggers write it, and how it is told from JSON. The cases follow `docs/inputs.md`.

use std::io::Write;

use super::*;
use crate::model::bronze::Envelope;
use crate::model::render;

const STREAM: &str = "columns = { n = 'long', text = 'string', v = 'double' }";
const NO_COLUMNS: &str = "";
const CLEAN: &str = "n,text,v\n1,café €,21.5\n2,,\n";

/// A file that has been read for a stream.
struct ReadFile {
    events: Vec<String>,
    hints: FileHints,
    decoder: RowDecoder,
}

fn try_read(stream: &str, content: impl AsRef<[u8]>, says_csv: bool) -> Result<ReadFile> {
    let decoder = RowDecoder::new(&toml::from_str(stream).unwrap());
    let mut events = Vec::new();
    let hints = read_text(text(content.as_ref())?, says_csv, &decoder, &mut |chunk| {
        events.extend(chunk.events().map(|event| String::from_utf8(event.to_vec()).unwrap()));
        Ok(())
    })?;
    Ok(ReadFile { events, hints, decoder })
}

fn read(content: impl AsRef<[u8]>) -> ReadFile {
    try_read(STREAM, content, true).unwrap()
}

impl ReadFile {
    /// Decodes the events, and returns the values in one column of the rows that are not rejected.
    fn column(&mut self, field: &str) -> Vec<String> {
        let context = self.hints.context(None);
        let envelope = Envelope { context: context.as_deref(), ..Envelope::default() };
        let events = self.events.iter().enumerate().map(|(row, event)| (row, envelope, event.as_bytes()));
        let decoded = self.decoder.decode(self.events.len(), events);
        let index = self.decoder.field_names().iter().position(|name| *name == field).unwrap();
        let column = &decoded.columns[index];
        (0..column.len()).map(|row| render::cell(column, row).unwrap_or("null".into()).into_owned()).collect()
    }
}

#[track_caller]
fn assert_has_the_clean_rows(spelling: &str, content: &[u8]) {
    for says_csv in [true, false] {
        let mut file = try_read(STREAM, content, says_csv).unwrap();
        assert_eq!(file.events.len(), 2, "{spelling}");
        assert_eq!(file.column("n"), ["1", "2"], "{spelling}");
        assert_eq!(file.column("text"), ["café €", "null"], "{spelling}");
        assert_eq!(file.column("v"), ["21.5", "null"], "{spelling}");
    }
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn every_spelling_gives_the_rows_of_the_clean_file() {
    for (spelling, content) in [
        ("commas", CLEAN.to_owned()),
        ("semicolons", CLEAN.replace(',', ";")),
        ("tabs", CLEAN.replace(',', "\t")),
        ("bars", CLEAN.replace(',', "|")),
        ("decimal commas", CLEAN.replace(',', ";").replace('.', ",")),
        ("CRLF", CLEAN.replace('\n', "\r\n")),
        ("CR", CLEAN.replace('\n', "\r")),
        ("no last newline", CLEAN.trim().to_owned()),
        ("Ctrl-Z", format!("{CLEAN}\x1a")),
        ("all quoted", "\"n\",\"text\",\"v\"\n\"1\",\"café €\",\"21.5\"\n\"2\",\"\",\"\"".to_owned()),
        ("trailing delimiters", CLEAN.replace('\n', ",\n")),
        ("other order", "v,n,text\n21.5,1,café €\n,2,\n".to_owned()),
        ("other case", CLEAN.replace("n,text,v", "N, Text ,V")),
        ("title", format!("Counts; March, 2026\ntext\n\nsep=,\n{CLEAN}")),
        ("longest title", "Exported by the logger\n".repeat(99) + CLEAN),
        ("blank rows", format!("\n\n{}", CLEAN.replace('\n', "\n\n,,\n  \n"))),
        ("header again", CLEAN.replace("\n2", "\n\u{feff}n,text,v\n2")),
    ] {
        assert_has_the_clean_rows(spelling, content.as_bytes());
    }
}

#[test]
fn every_encoding_gives_the_rows_of_the_clean_file() {
    let marked = format!("\u{feff}{CLEAN}");
    let little_endian = |text: &str| -> Vec<u8> { text.encode_utf16().flat_map(u16::to_le_bytes).collect() };
    let (start, end) = CLEAN.as_bytes().split_at(12);
    for (encoding, content) in [
        ("UTF-8 with a mark", marked.as_bytes().to_vec()),
        ("UTF-16 LE", little_endian(&marked)),
        ("UTF-16 BE", marked.encode_utf16().flat_map(u16::to_be_bytes).collect()),
        ("UTF-16 without a mark", little_endian(CLEAN)),
        ("Windows-1252", b"n,text,v\n1,caf\xe9 \x80,21.5\n2,,\n".to_vec()),
        ("gzip", gzip(CLEAN.as_bytes())),
        ("gzip of UTF-16", gzip(&little_endian(&marked))),
        ("gzip in two members", [gzip(start), gzip(end)].concat()),
    ] {
        assert_has_the_clean_rows(encoding, &content);
    }
}

#[test]
fn each_cell_has_its_own_encoding() {
    assert_eq!(read(b"n,text\n1,\xc3\xa9\n2,\xe9\n").column("text"), ["é", "é"]);
}

#[test]
fn a_cell_keeps_its_newlines_quotes_spaces_and_delimiters() {
    let mut file = read("n,text\r\n1,\"a\r\nb\n\nc\"\r\n2,\"say \"\"hi\"\", ; | \t\"\r\n3,5\" \\ pipe\r\n4, 0042\r\n");
    assert_eq!(file.column("text"), ["a\r\nb\n\nc", "say \"hi\", ; | \t", "5\" \\ pipe", " 0042"]);
}

#[test]
fn a_row_becomes_an_object_in_which_every_cell_has_its_own_key() {
    let file = read(";n;v;note;note;_unreadable\n0;1;2,5;a;;b\n");
    assert_eq!(file.events, [r#"{"column_1":"0","n":"1","v":"2,5","note":"a","note_5":null,"_unreadable_6":"b"}"#]);
    assert_eq!(file.hints.context(Some("in.csv")).unwrap(), r#"{"_file":"in.csv","_decimal_mark":","}"#);
}

#[test]
fn a_comma_is_a_decimal_mark_only_where_the_file_shows_it() {
    let cases: [(char, &[&str], &[&str]); 11] = [
        (';', &["1.234,5", "1.234", "21,5", "-0,25", "1 234,5"], &["1234.5", "1234.0", "21.5", "-0.25", "1234.5"]),
        (',', &["21,5", "1,234"], &["21.5", "1.234"]),
        (';', &["1,234", "7"], &["1.234", "7.0"]),
        (',', &["1,234", "7"], &["7.0"]),
        ('\t', &["1,234", "7"], &["7.0"]),
        (';', &["1,234", "21.5"], &["21.5"]),
        (';', &["1.234", "7"], &["1.234", "7.0"]),
        (';', &["21,5", "21.5", "1,234"], &["21.5", "21.5"]),
        // A cell that is no decimal number changes no other by a factor of a thousand.
        (',', &["48.856", "1,2,3", "7"], &["48.856", "7.0"]),
        (';', &["1.234", ".", "21,5"], &["1234.0", "21.5"]),
        (';', &["1,234", "1,234,567", "7"], &["7.0"]),
    ];
    for (delimiter, cells, expected) in cases {
        let mut content = format!("n{delimiter}v\n");
        for cell in cells {
            content += &format!("1{delimiter}\"{cell}\"\n");
        }
        assert_eq!(read(&content).column("v"), expected, "{content}");
    }
}

#[test]
fn a_file_of_one_column_may_have_decimal_commas() {
    assert_eq!(read("v\n21,5\n3\n0,25\n").column("v"), ["21.5", "3.0", "0.25"]);
}

#[test]
fn a_comma_in_text_says_nothing_about_numbers() {
    assert_eq!(read("n,text,v\n1,\"21,5\",1.234\n").column("v"), ["1.234"]);
}

#[test]
fn points_in_a_long_column_between_semicolons_stand_between_thousands() {
    assert_eq!(read("n;text\n45.000;a\n1.200;b\n3;c\n").column("n"), ["45000", "1200", "3"]);
}

#[test]
fn a_day_above_12_settles_the_date_order_of_the_whole_file() {
    let context = |content: &str| read(content).hints.context(None);
    assert_eq!(context("n,t\n1,01/03/2026\n2,25/03/2026\n").unwrap(), r#"{"_date_order":"dmy"}"#);
    assert_eq!(context("n,t\n1,01/03/2026\n2,03/25/2026\n").unwrap(), r#"{"_date_order":"mdy"}"#);
    assert_eq!(context(r#"[{"t": "25-03-2026"}]"#).unwrap(), r#"{"_date_order":"dmy"}"#);
    assert_eq!(context("n,t\n1,25/03/2026\n2,03/25/2026\n"), None);
    assert_eq!(context("n,t\n1,01/03/2026\n2,25.03.2026\n"), None);
}

#[test]
fn a_row_with_more_or_fewer_cells_is_kept_with_its_line_and_rejected() {
    for ending in ["\n", "\r\n"] {
        let mut file = read("n,text,v\n1,a,1\n2,b\n3,c,21,5\n4,d,4\n".replace('\n', ending));
        assert_eq!(file.column("n"), ["1", "4"]);
        assert_eq!(
            file.events[1..3],
            [
                r#"{"_unreadable":"expected 3 cells as in the header, got 2 near line 3","cells":["2","b"]}"#,
                r#"{"_unreadable":"expected 3 cells as in the header, got 4 near line 4","cells":["3","c","21","5"]}"#,
            ]
        );
    }
}

#[test]
fn csv_that_cannot_be_read_is_refused_whole_with_the_cause() {
    let long_title = "Title\n".repeat(100) + CLEAN;
    for (content, cause) in [
        ("n,text\n1,a\n2,\"b\n3,c\n", "a quote in line 3 is never closed"),
        ("n,text\n1,\"a\"\n2,\"b\n3,\"c\"\n4,\"d\"\n", "a quote in line 3 is never closed"),
        ("n,text,n\n1,a,2\n", r#"its header names "n" twice"#),
        ("Text,TEXT\na,b\n", r#"its header names "TEXT" twice"#),
        ("x,y\n1,2\n", "a column of the stream (n, text, v); it begins with: x,y"),
        ("1,a,2\n3,b,4\n", "a header that matches a column"),
        (&long_title, "a header that matches a column"),
        ("PK\x03\x04\x14\0", "save it as CSV"),
        ("PAR1\x15\x04", "it is Parquet"),
    ] {
        let error = try_read(STREAM, content, true).err().expect(content).to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_name_in_another_case_may_stand_beside_the_exact_one() {
    assert_eq!(read("N,n\n1,2\n").column("n"), ["2"]);
}

#[test]
fn doubts_about_the_header_are_noted() {
    assert!(read("n,other\n1,2\nn,text,v\n3,a,4\n").hints.has_earlier_header);
    assert!(!read(format!("Counts,March\n{CLEAN}")).hints.has_earlier_header);
    assert!(read("text,21.5\n").hints.has_reading_in_header);
}

#[test]
fn a_stream_without_columns_finds_the_header_by_the_shape_of_the_rows() {
    let events = |content: &str| try_read(NO_COLUMNS, content, true).unwrap().events;
    assert_eq!(events("a;b\n1;x, y\n"), [r#"{"a":"1","b":"x, y"}"#]);
    assert_eq!(events("name,town\nAda,Paris\n"), [r#"{"name":"Ada","town":"Paris"}"#]);
    assert_eq!(events("v\n21,5\n3\n"), [r#"{"v":"21,5"}"#, r#"{"v":"3"}"#]);
    assert_eq!(
        events("Logger 7\ntime,v\nUTC,km/h\n10:00,48\n"),
        [r#"{"time":"UTC","v":"km/h"}"#, r#"{"time":"10:00","v":"48"}"#]
    );
}

#[test]
fn json_is_not_taken_for_csv_by_its_name_or_a_broken_first_line() {
    assert_eq!(read(r#"[{"n": 1}]"#).events, [r#"{"n": 1}"#]);
    let event = r#"{"n":3,"tags":["a","text","b"]}"#;
    for first_line in ["starting", "\": 2}"] {
        let file = try_read(STREAM, format!("{first_line}\n{event}\n"), false).unwrap();
        assert_eq!(file.events, [first_line, event]);
    }
}

#[test]
fn json_is_read_across_the_ends_of_chunks_and_an_open_array_is_noted() {
    let event = format!(r#"{{"text":"{}"}}"#, "x".repeat(300 * KIB));
    let unclosed_array = format!("[{}", [event.as_str(); 8].join(","));
    let file = read(format!("{unclosed_array}]"));
    assert!(file.events == [event.as_str(); 8]);
    assert!(!file.hints.is_cut_short);
    assert!(read(unclosed_array).hints.is_cut_short);
}
