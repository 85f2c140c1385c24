//! A table in the database: making it, and matching a lake table's columns to it.

use anyhow::{Result, bail, ensure};
use tokio_postgres::Transaction;

use crate::model::table::{Column, Kind, WINDOW_END, WINDOW_START};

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

    async fn exists(&self, db: &Transaction<'_>) -> Result<bool> {
        Ok(db.query_one("SELECT to_regclass($1::text) IS NOT NULL", &[&self.sql()]).await?.get(0))
    }

    /// Returns whether it made the table. One that exists needs no right to create.
    pub async fn create(&self, db: &Transaction<'_>, definition: &str) -> Result<bool> {
        if self.exists(db).await? {
            return Ok(false);
        }
        if let Some(schema) = self.schema.as_deref().map(quoted)
            && db.query_one("SELECT to_regnamespace($1::text) IS NULL", &[&schema]).await?.get(0)
        {
            db.batch_execute(&format!("CREATE SCHEMA {schema}")).await?;
        }
        db.batch_execute(&format!("CREATE TABLE {} ({definition})", self.sql())).await?;
        Ok(true)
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

fn definition(column: &Column) -> String {
    let kind = match column.kind {
        Kind::String => "text",
        Kind::Long => "bigint",
        Kind::Double => "double precision",
        Kind::Boolean => "boolean",
        Kind::Timestamp => "timestamptz",
        Kind::Binary => "bytea",
        Kind::Date => "date",
    };
    format!("{} {kind}", quoted(&column.name))
}

/// The table's columns, and whether edgehost made it.
async fn describe(db: &Transaction<'_>, name: &Name) -> Result<(Vec<Existing>, bool)> {
    let query = "SELECT attname::text, atttypid = 'bytea'::regtype, attgenerated <> '' OR attidentity = 'a', \
                 attnotnull AND NOT atthasdef AND attidentity = '', obj_description(attrelid, 'pg_class') \
                 FROM pg_attribute WHERE attrelid = to_regclass($1::text) AND attnum > 0 AND NOT attisdropped";
    let rows = db.query(query, &[&name.sql()]).await?;
    let columns = rows.iter().map(|it| Existing {
        name: it.get(0),
        is_bytes: it.get(1),
        is_generated: it.get(2),
        needs_value: it.get(3),
    });
    Ok((columns.collect(), rows.first().is_some_and(|row| row.get::<_, Option<&str>>(4) == Some(OWN_TABLE))))
}

impl Target {
    /// Makes the table if need be. A name with no exact match is matched in any case, since SQL
    /// without quotes turns `VendorID` into `vendorid`.
    pub async fn open(
        db: &Transaction<'_>,
        name: &Name,
        columns: &[Column],
        identity: Option<&[String]>,
    ) -> Result<Self> {
        if name.create(db, &columns.iter().map(definition).collect::<Vec<_>>().join(", ")).await? {
            db.batch_execute(&format!("COMMENT ON TABLE {} IS '{OWN_TABLE}'", name.sql())).await?;
            // With the window first, it also serves queries over a span of time. It is not unique,
            // since the window may get another key.
            if let Some(names) = identity {
                let rest = names.iter().map(String::as_str).filter(|it| *it != WINDOW_END);
                let names: Vec<_> = [WINDOW_END].into_iter().chain(rest).map(quoted).collect();
                db.batch_execute(&format!("CREATE INDEX ON {} ({})", name.sql(), names.join(", "))).await?;
            }
        }
        let find = |existing: &[Existing], column: &Column| {
            let loosely = || existing.iter().position(|it| it.name.to_lowercase() == column.name.to_lowercase());
            existing.iter().position(|it| it.name == column.name).or_else(loosely)
        };
        let (mut existing, is_own) = describe(db, name).await?;
        let new: Vec<String> =
            columns.iter().filter(|it| is_own && find(&existing, it).is_none()).map(definition).collect();
        if !new.is_empty() {
            db.batch_execute(&format!("ALTER TABLE {} ADD COLUMN {}", name.sql(), new.join(", ADD COLUMN "))).await?;
            (existing, _) = describe(db, name).await?;
        }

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
