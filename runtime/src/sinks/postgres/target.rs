//! A route's table in the database: its name, creating it, and matching the rows' columns to its own.

use anyhow::{Result, bail, ensure};
use tokio_postgres::types::Type;

use super::connection::Connection;
use crate::model::table::{Column, ColumnType, WINDOW_END, WINDOW_START};

/// The comment on a table that edgehost made, and therefore adds new columns to.
const OWN_TABLE_COMMENT: &str = "Made by edgehost, which adds new columns to it while this comment stands.";

/// An identifier in double quotes, which SQL takes exactly as it is.
fn quoted(identifier: &str) -> String {
    format!("\"{}\"", identifier.replace('"', "\"\""))
}

/// The name of a table in the database, with or without its schema.
#[derive(Clone)]
pub struct QualifiedName {
    schema: Option<String>,
    table: String,
}

impl QualifiedName {
    /// Reads `TABLE` or `SCHEMA.TABLE`.
    pub fn parse(written: &str) -> Self {
        match written.split_once('.') {
            Some((schema, table)) => Self { schema: Some(schema.to_owned()), table: table.to_owned() },
            None => Self { schema: None, table: written.to_owned() },
        }
    }

    /// The schema, if there is one, and then the table.
    pub fn parts(&self) -> impl Iterator<Item = &String> {
        self.schema.iter().chain([&self.table])
    }

    pub fn table(&self) -> &str {
        &self.table
    }

    /// The name of another table in the same schema.
    pub fn sibling(&self, table: &str) -> Self {
        Self { schema: self.schema.clone(), table: table.to_owned() }
    }

    /// The name in quotes, for use in a statement.
    pub fn sql(&self) -> String {
        match &self.schema {
            Some(schema) => format!("{}.{}", quoted(schema), quoted(&self.table)),
            None => quoted(&self.table),
        }
    }

    pub async fn exists(&self, db: &Connection) -> Result<bool> {
        Ok(db.query_one("SELECT to_regclass($1) IS NOT NULL", &[(&self.sql(), Type::TEXT)]).await?.get(0))
    }

    /// Queues the creation of the table and its schema, as far as they are missing. Returns whether the table was.
    ///
    /// It looks first, so that a table that exists needs no right to create.
    pub async fn create_if_missing(&self, db: &Connection, definition: &str) -> Result<bool> {
        let schema = self.schema.as_deref().map(quoted);
        let query = "SELECT to_regclass($1) IS NULL, to_regnamespace($2) IS NULL";
        let missing = db.query_one(query, &[(&self.sql(), Type::TEXT), (&schema, Type::TEXT)]).await?;
        let lacks_table: bool = missing.get(0);
        let lacks_schema: bool = missing.get(1);
        if lacks_schema && let Some(schema) = schema {
            db.queue(format!("CREATE SCHEMA {schema}"));
        }
        if lacks_table {
            db.queue(format!("CREATE TABLE {} ({definition})", self.sql()));
        }
        Ok(lacks_table)
    }
}

/// A column that the database has.
struct ExistingColumn {
    name: String,
    is_bytea: bool,
    /// Whether the database computes the column itself, and takes no value for it.
    is_generated: bool,
    /// Whether the column is NOT NULL and has no default.
    needs_value: bool,
}

/// What the database has under a table's name.
pub struct ExistingTable {
    /// The table's columns. There are none if the table is missing.
    columns: Vec<ExistingColumn>,
    /// Whether edgehost made the table, and so may add columns to it.
    is_own: bool,
}

impl ExistingTable {
    pub async fn read(db: &Connection, name: &QualifiedName) -> Result<Self> {
        let query = "SELECT attname::text, atttypid = 'bytea'::regtype, attgenerated <> '' OR attidentity = 'a', \
                     attnotnull AND NOT atthasdef AND attidentity = '', obj_description(attrelid, 'pg_class') \
                     FROM pg_attribute WHERE attrelid = to_regclass($1) AND attnum > 0 AND NOT attisdropped";
        let rows = db.query(query, &[(&name.sql(), Type::TEXT)]).await?;
        let columns = rows.iter().map(|row| ExistingColumn {
            name: row.get(0),
            is_bytea: row.get(1),
            is_generated: row.get(2),
            needs_value: row.get(3),
        });
        let table_comment: Option<&str> = rows.first().and_then(|row| row.get(4));
        Ok(Self { columns: columns.collect(), is_own: table_comment == Some(OWN_TABLE_COMMENT) })
    }

    /// The index of a column. A name with no exact match is matched in any case, since SQL without quotes turns
    /// `VendorID` into `vendorid`.
    fn position(&self, name: &str) -> Option<usize> {
        if let Some(index) = self.columns.iter().position(|column| column.name == name) {
            return Some(index);
        }
        let lowercase_name = name.to_lowercase();
        self.columns.iter().position(|column| column.name.to_lowercase() == lowercase_name)
    }

    /// Removes a column from this description and returns it, so that it is matched only once.
    fn take_column(&mut self, name: &str) -> Option<ExistingColumn> {
        let index = self.position(name)?;
        Some(self.columns.swap_remove(index))
    }
}

/// A column of the database that the sink writes.
#[derive(Debug)]
pub struct TargetColumn {
    /// The index of the batch's column that has its values.
    pub batch_index: usize,
    pub quoted_name: String,
    pub is_bytea: bool,
    /// Whether it is one of the columns by which gold is upserted.
    pub is_upsert_key: bool,
}

/// A table that is ready for rows of one schema.
pub struct TargetTable {
    pub name: QualifiedName,
    pub columns: Vec<TargetColumn>,
}

impl TargetTable {
    /// Creates the table if it is missing, adds new columns to it if edgehost made it, and matches the columns.
    ///
    /// `columns` are those of the rows. `upsert_key` is `None` for a table to which rows are appended.
    pub async fn open(
        db: &Connection,
        name: &QualifiedName,
        mut existing: ExistingTable,
        columns: &[Column],
        upsert_key: Option<&[String]>,
    ) -> Result<Self> {
        if existing.columns.is_empty() {
            create_table(db, name, columns, upsert_key).await?;
            existing = ExistingTable::read(db, name).await?;
        }
        if existing.is_own {
            let new_columns = columns.iter().filter(|column| existing.position(&column.name).is_none());
            let definitions: Vec<String> = new_columns.map(column_definition).collect();
            if !definitions.is_empty() {
                db.queue(format!("ALTER TABLE {} ADD COLUMN {}", name.sql(), definitions.join(", ADD COLUMN ")));
                existing = ExistingTable::read(db, name).await?;
            }
        }
        Ok(Self { name: name.clone(), columns: match_columns(existing, columns, upsert_key)? })
    }
}

fn column_definition(column: &Column) -> String {
    let sql_type = match column.kind {
        ColumnType::String => "text",
        ColumnType::Long => "bigint",
        ColumnType::Double => "double precision",
        ColumnType::Boolean => "boolean",
        ColumnType::Timestamp => "timestamptz",
        ColumnType::Binary => "bytea",
        ColumnType::Date => "date",
    };
    format!("{} {sql_type}", quoted(&column.name))
}

async fn create_table(
    db: &Connection,
    name: &QualifiedName,
    columns: &[Column],
    upsert_key: Option<&[String]>,
) -> Result<()> {
    let definitions: Vec<String> = columns.iter().map(column_definition).collect();
    let is_new = name.create_if_missing(db, &definitions.join(", ")).await?;
    if !is_new {
        return Ok(());
    }
    db.queue(format!("COMMENT ON TABLE {} IS '{OWN_TABLE_COMMENT}'", name.sql()));
    if let Some(upsert_key) = upsert_key {
        // With the window's end first, the index also serves queries over a span of time. It is not unique, since
        // the window may get another key.
        let mut indexed = vec![quoted(WINDOW_END)];
        indexed.extend(upsert_key.iter().filter(|key| *key != WINDOW_END).map(|key| quoted(key)));
        db.queue(format!("CREATE INDEX ON {} ({})", name.sql(), indexed.join(", ")));
    }
    Ok(())
}

fn is_window_bound(column_name: &str) -> bool {
    column_name == WINDOW_START || column_name == WINDOW_END
}

/// Pairs the rows' columns with the table's by name. A column that the table lacks, or computes itself, is left out.
fn match_columns(
    mut existing: ExistingTable,
    columns: &[Column],
    upsert_key: Option<&[String]>,
) -> Result<Vec<TargetColumn>> {
    let mut matched = Vec::new();
    let mut has_window_bound = false;
    for (batch_index, column) in columns.iter().enumerate() {
        let is_upsert_key = upsert_key.is_some_and(|names| names.contains(&column.name));
        if let Some(found) = existing.take_column(&column.name)
            && !found.is_generated
        {
            has_window_bound |= is_window_bound(&column.name);
            let quoted_name = quoted(&found.name);
            matched.push(TargetColumn { batch_index, quoted_name, is_bytea: found.is_bytea, is_upsert_key });
            continue;
        }
        // A table may do without `_gateway` and one of the window's bounds, but not without a column of its `by`.
        let is_window_key = is_upsert_key && !column.name.starts_with('_') && !is_window_bound(&column.name);
        ensure!(!is_window_key, "it lacks the window's key {:?}, so rows would overwrite each other", column.name);
    }
    ensure!(!matched.is_empty(), "none of its columns is named as one of the rows' is");
    ensure!(
        upsert_key.is_none() || has_window_bound,
        "it needs the column {WINDOW_START} or {WINDOW_END}, to tell windows apart"
    );
    if let Some(unmatched) = existing.columns.iter().find(|column| column.needs_value) {
        bail!("its column {:?} is NOT NULL with no default, and the rows have none of that name", unmatched.name);
    }
    Ok(matched)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn table(names: &[&str]) -> ExistingTable {
        let columns = names.iter().map(|name| ExistingColumn {
            name: (*name).to_owned(),
            is_bytea: false,
            is_generated: false,
            needs_value: false,
        });
        ExistingTable { columns: columns.collect(), is_own: false }
    }

    fn columns(names: &[&str]) -> Vec<Column> {
        names.iter().map(|name| Column::new(name, ColumnType::String)).collect()
    }

    /// Each match as the index in the batch and the quoted name, with a star for a column of the upsert's key.
    fn describe_matches(matched: Result<Vec<TargetColumn>>) -> String {
        let matched = match matched {
            Ok(matched) => matched,
            Err(error) => return error.to_string(),
        };
        let described = matched.iter().map(|column| {
            let star = if column.is_upsert_key { "*" } else { "" };
            format!("{}:{}{star}", column.batch_index, column.quoted_name)
        });
        described.collect::<Vec<_>>().join(" ")
    }

    fn match_silver(existing: ExistingTable, names: &[&str]) -> String {
        describe_matches(match_columns(existing, &columns(names), None))
    }

    fn match_gold(existing: &[&str]) -> String {
        let upsert_key = ["site", WINDOW_END, WINDOW_START, "_gateway"].map(String::from);
        let columns = columns(&[WINDOW_START, WINDOW_END, "site", "mean", "_gateway"]);
        describe_matches(match_columns(table(existing), &columns, Some(&upsert_key)))
    }

    #[test]
    fn a_name_is_split_at_its_first_dot_and_quoted() {
        assert_eq!(QualifiedName::parse("Readings").sql(), r#""Readings""#);
        assert_eq!(QualifiedName::parse("city.air.v2").sql(), r#""city"."air.v2""#);
        assert_eq!(QualifiedName::parse("city.air.v2").table(), "air.v2");
        assert_eq!(QualifiedName::parse(r#"my "best"; table"#).sql(), r#""my ""best""; table""#);
        assert_eq!(QualifiedName::parse("city.").parts().collect::<Vec<_>>(), ["city", ""]);
    }

    #[test]
    fn a_sibling_is_in_the_same_schema() {
        assert_eq!(QualifiedName::parse("city.air").sibling("other").sql(), r#""city"."other""#);
        assert_eq!(QualifiedName::parse("air").sibling("other").sql(), r#""other""#);
    }

    #[test]
    fn a_new_column_has_the_nearest_type_of_the_database() {
        let definition = |kind| column_definition(&Column::new("Value", kind));
        assert_eq!(definition(ColumnType::Double), r#""Value" double precision"#);
        assert_eq!(definition(ColumnType::Timestamp), r#""Value" timestamptz"#);
        assert_eq!(definition(ColumnType::Binary), r#""Value" bytea"#);
    }

    #[test]
    fn columns_match_exactly_or_else_in_any_case() {
        assert_eq!(match_silver(table(&["vendorid", "spare"]), &["other", "VendorID"]), r#"1:"vendorid""#);
        assert_eq!(match_silver(table(&["vendorid", "VendorID"]), &["VendorID"]), r#"0:"VendorID""#);
    }

    #[test]
    fn a_generated_column_is_left_to_the_database() {
        let mut existing = table(&["id", "pm"]);
        existing.columns[0].is_generated = true;
        assert_eq!(match_silver(existing, &["id", "pm"]), r#"1:"pm""#);
    }

    #[test]
    fn a_table_that_could_take_no_row_is_an_error() {
        assert_eq!(match_silver(table(&["other"]), &["pm"]), "none of its columns is named as one of the rows' is");
        let mut existing = table(&["owner", "pm"]);
        existing.columns[0].needs_value = true;
        assert_eq!(
            match_silver(existing, &["pm"]),
            r#"its column "owner" is NOT NULL with no default, and the rows have none of that name"#
        );
    }

    #[test]
    fn gold_needs_its_keys_and_one_bound_of_the_window() {
        assert_eq!(match_gold(&[WINDOW_END, "site", "mean"]), r#"1:"window_end"* 2:"site"* 3:"mean""#);
        assert_eq!(
            match_gold(&[WINDOW_END, "mean"]),
            r#"it lacks the window's key "site", so rows would overwrite each other"#
        );
        assert_eq!(
            match_gold(&["site", "mean"]),
            "it needs the column window_start or window_end, to tell windows apart"
        );
    }
}
