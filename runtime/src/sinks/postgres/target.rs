//! A table in the database: making it, and matching a lake table's columns to it.

use anyhow::{Result, bail, ensure};
use tokio_postgres::types::Type;

use super::connection::Connection;
use crate::model::table::{Column, ColumnType, WINDOW_END, WINDOW_START};

/// The comment on a table that edgehost made, and therefore adds new columns to.
const OWN_TABLE: &str = "Made by edgehost, which adds new columns to it while this comment stands.";

pub fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

#[derive(Clone)]
pub struct Name {
    schema: Option<String>,
    table: String,
}

impl Name {
    pub fn of(written: &str) -> Self {
        match written.split_once('.') {
            Some((schema, table)) => Self { schema: Some(schema.to_owned()), table: table.to_owned() },
            None => Self { schema: None, table: written.to_owned() },
        }
    }

    pub fn parts(&self) -> impl Iterator<Item = &String> {
        self.schema.iter().chain([&self.table])
    }

    pub fn table(&self) -> &str {
        &self.table
    }

    /// Another table in the same schema.
    pub fn beside(&self, table: &str) -> Self {
        Self { schema: self.schema.clone(), table: table.to_owned() }
    }

    pub fn sql(&self) -> String {
        self.parts().map(|part| quoted(part)).collect::<Vec<_>>().join(".")
    }

    pub async fn exists(&self, db: &Connection) -> Result<bool> {
        Ok(db.query_one("SELECT to_regclass($1) IS NOT NULL", &[(&self.sql(), Type::TEXT)]).await?.get(0))
    }

    /// Queues the making of the table if it is missing, and returns whether it is. One that exists
    /// needs no right to create.
    pub async fn create(&self, db: &Connection, definition: &str) -> Result<bool> {
        let schema = self.schema.as_deref().map(quoted);
        let query = "SELECT to_regclass($1) IS NULL, to_regnamespace($2) IS NULL";
        let missing = db.query_one(query, &[(&self.sql(), Type::TEXT), (&schema, Type::TEXT)]).await?;
        let lacks_table: bool = missing.get(0);
        let lacks_schema: bool = missing.get(1);
        if let Some(schema) = schema.filter(|_| lacks_schema) {
            db.queue(format!("CREATE SCHEMA {schema}"));
        }
        if lacks_table {
            db.queue(format!("CREATE TABLE {} ({definition})", self.sql()));
        }
        Ok(lacks_table)
    }
}

/// A column of the database that rows fill.
pub struct Filled {
    /// Its place in the rows.
    pub source: usize,
    pub sql: String,
    pub is_bytes: bool,
    /// Gold is upserted by these.
    pub is_identity: bool,
}

pub struct Target {
    pub name: Name,
    pub columns: Vec<Filled>,
}

struct Existing {
    name: String,
    is_bytes: bool,
    is_generated: bool,
    needs_value: bool,
}

/// What the database has under a table's name.
pub struct Description {
    /// Empty if the table is missing.
    columns: Vec<Existing>,
    /// Whether edgehost made the table.
    is_own: bool,
}

fn definition(column: &Column) -> String {
    let kind = match column.kind {
        ColumnType::String => "text",
        ColumnType::Long => "bigint",
        ColumnType::Double => "double precision",
        ColumnType::Boolean => "boolean",
        ColumnType::Timestamp => "timestamptz",
        ColumnType::Binary => "bytea",
        ColumnType::Date => "date",
    };
    format!("{} {kind}", quoted(&column.name))
}

pub async fn describe(db: &Connection, name: &Name) -> Result<Description> {
    let query = "SELECT attname::text, atttypid = 'bytea'::regtype, attgenerated <> '' OR attidentity = 'a', \
                 attnotnull AND NOT atthasdef AND attidentity = '', obj_description(attrelid, 'pg_class') \
                 FROM pg_attribute WHERE attrelid = to_regclass($1) AND attnum > 0 AND NOT attisdropped";
    let rows = db.query(query, &[(&name.sql(), Type::TEXT)]).await?;
    let columns = rows.iter().map(|it| Existing {
        name: it.get(0),
        is_bytes: it.get(1),
        is_generated: it.get(2),
        needs_value: it.get(3),
    });
    let is_own = rows.first().is_some_and(|row| row.get::<_, Option<&str>>(4) == Some(OWN_TABLE));
    Ok(Description { columns: columns.collect(), is_own })
}

async fn make(db: &Connection, name: &Name, columns: &[Column], identity: Option<&[String]>) -> Result<()> {
    if !name.create(db, &columns.iter().map(definition).collect::<Vec<_>>().join(", ")).await? {
        return Ok(());
    }
    db.queue(format!("COMMENT ON TABLE {} IS '{OWN_TABLE}'", name.sql()));
    // With the window first, it also serves queries over a span of time. It is not unique,
    // since the window may get another key.
    if let Some(names) = identity {
        let rest = names.iter().map(String::as_str).filter(|it| *it != WINDOW_END);
        let names: Vec<_> = [WINDOW_END].into_iter().chain(rest).map(quoted).collect();
        db.queue(format!("CREATE INDEX ON {} ({})", name.sql(), names.join(", ")));
    }
    Ok(())
}

impl Target {
    /// Makes the table if need be. A name with no exact match is matched in any case, since SQL
    /// without quotes turns `VendorID` into `vendorid`.
    pub async fn open(
        db: &Connection,
        name: &Name,
        mut found: Description,
        columns: &[Column],
        identity: Option<&[String]>,
    ) -> Result<Self> {
        if found.columns.is_empty() {
            make(db, name, columns, identity).await?;
            found = describe(db, name).await?;
        }
        let find = |existing: &[Existing], column: &Column| {
            let loosely = || existing.iter().position(|it| it.name.to_lowercase() == column.name.to_lowercase());
            existing.iter().position(|it| it.name == column.name).or_else(loosely)
        };
        let new: Vec<String> =
            columns.iter().filter(|it| found.is_own && find(&found.columns, it).is_none()).map(definition).collect();
        if !new.is_empty() {
            db.queue(format!("ALTER TABLE {} ADD COLUMN {}", name.sql(), new.join(", ADD COLUMN ")));
            found = describe(db, name).await?;
        }

        let mut existing = found.columns;
        let mut filled = Vec::new();
        for (source, column) in columns.iter().enumerate() {
            let is_identity = identity.is_some_and(|names| names.contains(&column.name));
            match find(&existing, column).map(|at| existing.swap_remove(at)).filter(|it| !it.is_generated) {
                Some(found) => {
                    filled.push(Filled { source, sql: quoted(&found.name), is_bytes: found.is_bytes, is_identity })
                }
                None if is_identity
                    && !column.name.starts_with('_')
                    && ![WINDOW_START, WINDOW_END].contains(&&*column.name) =>
                {
                    bail!("it lacks the window's key {:?}, so rows would overwrite each other", column.name)
                }
                None => {}
            }
        }
        ensure!(!filled.is_empty(), "none of its columns is named as one of the rows' is");
        ensure!(
            identity.is_none()
                || filled.iter().any(|it| [WINDOW_START, WINDOW_END].contains(&&*columns[it.source].name)),
            "it needs the column {WINDOW_START} or {WINDOW_END}, to tell windows apart"
        );
        if let Some(unfilled) = existing.iter().find(|column| column.needs_value) {
            bail!("its column {:?} is NOT NULL with no default, and the rows have none of that name", unfilled.name);
        }
        Ok(Self { name: name.clone(), columns: filled })
    }
}
