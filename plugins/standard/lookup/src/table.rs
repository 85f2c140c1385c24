//! Reads the CSV table, as spreadsheets save it.

use csv::{ReaderBuilder, StringRecord, Trim};
use edgehost_sdk::{Builder, Column, Kind, Value};

pub struct Table {
    header: StringRecord,
    rows: Vec<StringRecord>,
    decimal_comma: bool,
}

fn text(file: &[u8]) -> Result<String, String> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16(&bytes.chunks_exact(2).map(|pair| unit([pair[0], pair[1]])).collect::<Vec<_>>()).ok()
    };
    match file {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8(rest.to_vec()).ok(),
    }
    .ok_or_else(|| "cannot read its table, which is neither UTF-8 nor UTF-16; save it as CSV UTF-8".into())
}

fn place(header: &StringRecord, name: &str) -> Option<usize> {
    header.iter().position(|it| it == name).or_else(|| header.iter().position(|it| it.eq_ignore_ascii_case(name)))
}

impl Table {
    /// The header is the first row that names `key`; the delimiter is the one that makes it so.
    pub fn parse(file: &[u8], key: &str) -> Result<Self, String> {
        let text = text(file)?;
        for delimiter in [b',', b';', b'\t'] {
            let mut builder = ReaderBuilder::new();
            builder.has_headers(false).flexible(true).trim(Trim::All).delimiter(delimiter);
            let mut records = builder.from_reader(text.as_bytes()).into_records().map_while(Result::ok);
            let Some(header) = records.find(|record| place(record, key).is_some()) else { continue };
            let rows: Vec<StringRecord> = records.filter(|row| row.iter().any(|cell| !cell.is_empty())).collect();
            let width =
                header.iter().collect::<Vec<_>>().iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1);
            let misfits =
                |row: &&StringRecord| row.len() < width || row.iter().skip(header.len()).any(|cell| !cell.is_empty());
            let last = rows.last().ok_or("has no rows in its table")?;
            if last.as_slice().contains('\n') && text.matches('"').count() % 2 == 1 {
                return Err(format!("has a quote that is never closed on line {} of its table", line(last)));
            }
            if let Some(row) = rows.iter().find(misfits) {
                return Err(format!("has {} values for {width} headers on line {} of its table", row.len(), line(row)));
            }
            return Ok(Self { header, rows, decimal_comma: delimiter == b';' });
        }
        let first_line: String = text.lines().next().unwrap_or_default().chars().take(200).collect();
        Err(format!("finds no column {key:?} in its table, which begins {first_line:?}; with.key names the key column"))
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn names_except(&self, key: &str) -> impl Iterator<Item = &str> {
        let key = place(&self.header, key);
        self.header
            .iter()
            .enumerate()
            .filter(move |(at, name)| Some(*at) != key && !name.is_empty())
            .map(|(_, name)| name)
    }

    pub fn column(&self, name: &str, kind: Kind) -> Result<Column, String> {
        let place = place(&self.header, name).ok_or_else(|| {
            format!(
                "finds no column {name:?} in its table, which has {}",
                self.header.iter().collect::<Vec<_>>().join(", ")
            )
        })?;
        // Beside `2,5`, a `1.234` may mean a thousand and more, so it is refused.
        let has_comma =
            self.decimal_comma && self.rows.iter().any(|row| row.get(place).is_some_and(|cell| cell.contains(',')));
        let mut builder = Builder::new(kind, self.len());
        for (at, row) in self.rows.iter().enumerate() {
            let cell = row.get(place).unwrap_or_default();
            let value = match kind {
                _ if cell.is_empty() => Some(Value::Null),
                Kind::String => Some(Value::String(cell)),
                _ if ["n/a", "na", "null", "nan"].contains(&&*cell.to_lowercase()) => Some(Value::Null),
                Kind::Long => cell.strip_suffix(".0").unwrap_or(cell).parse().ok().map(Value::Long),
                Kind::Double if has_comma && cell.contains('.') => None,
                Kind::Double if has_comma => cell.replace(',', ".").parse().ok().map(Value::Double),
                Kind::Double => cell.parse().ok().map(Value::Double),
                Kind::Boolean => cell.to_lowercase().parse().ok().map(Value::Boolean),
                Kind::Timestamp => return Err("cannot join on a timestamp".into()),
            };
            let wrong =
                || format!("needs a {} for {name:?} on line {} of its table, not {cell:?}", kind.name(), line(row));
            builder.put(at, value.ok_or_else(wrong)?);
        }
        Ok(builder.finish())
    }
}

fn line(row: &StringRecord) -> u64 {
    row.position().map_or(0, csv::Position::line)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spreadsheet_export_reads_as_the_clean_file() {
        let text = "\u{feff}Zones\r\n\r\nID;Name;Toll\r\n1;\"Été; Nord\";2,5\r\n;;\r\n";
        let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for file in [text.as_bytes(), &utf16] {
            let table = Table::parse(file, "id").unwrap();
            assert_eq!(table.len(), 1);
            assert_eq!(table.column("name", Kind::String).unwrap().value(0), Value::String("Été; Nord"));
            assert_eq!(table.column("Toll", Kind::Double).unwrap().value(0), Value::Double(2.5));
        }
    }

    #[test]
    fn a_table_that_would_be_misread_is_refused() {
        for (file, words) in [
            ("id,n\n1,\"2\n2,3\n", "never closed on line 2"),
            ("id,name,n\n1,5\n", "2 values for 3 headers"),
            ("id,n\n", "no rows"),
            ("id;n\n1;1.234\n2;2,5\n", "1.234"),
        ] {
            let error =
                Table::parse(file.as_bytes(), "id").and_then(|table| table.column("n", Kind::Double)).unwrap_err();
            assert!(error.contains(words), "{error}");
        }
    }

    #[test]
    fn a_wrong_value_is_named_with_its_line() {
        let error = Table::parse(b"id,n\n1,2\n2,many\n", "id").unwrap().column("n", Kind::Long).unwrap_err();
        assert!(error.contains("line 3") && error.contains("many"), "{error}");
    }
}
