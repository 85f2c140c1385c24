//! Fits rows to the schema that a table will have after a rewrite.

use anyhow::{Context, Result};
use arrow::array::{ArrayRef, RecordBatch, new_null_array};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::DataType;

use crate::model::table::{ColumnType, TableSchema};

/// The same rows with the columns of `schema`.
///
/// Columns are matched by name, whatever its case. A column that the batch lacks is filled with nulls, and one of
/// another type is converted. It is an error if a value would change.
pub fn fit(batch: &RecordBatch, schema: &TableSchema) -> Result<RecordBatch> {
    let arrow_schema = schema.arrow();
    let mut columns = Vec::new();
    for field in arrow_schema.fields() {
        let column = match column_named(batch, field.name()) {
            None => new_null_array(field.data_type(), batch.num_rows()),
            Some(column) if column.data_type() == field.data_type() => column.clone(),
            Some(column) => convert_exactly(column, field.data_type()).with_context(|| {
                format!(
                    "rows whose bronze is gone have values of {:?} that the new type cannot hold; \
                     use a new name for the column",
                    field.name()
                )
            })?,
        };
        columns.push(column);
    }
    Ok(RecordBatch::try_new(arrow_schema, columns)?)
}

fn column_named<'a>(batch: &'a RecordBatch, name: &str) -> Option<&'a ArrayRef> {
    let name = name.to_lowercase();
    let index = batch.schema_ref().fields().iter().position(|field| field.name().to_lowercase() == name)?;
    Some(batch.column(index))
}

/// A column in another type, or `None` if any of its values would be lost or changed.
fn convert_exactly(column: &ArrayRef, data_type: &DataType) -> Option<ArrayRef> {
    let converted = cast_or_fail(column, data_type)?;
    let is_exact = match ColumnType::of(column.data_type()) {
        // Text only has to parse. "1.50" is the number 1.5, although that is written differently.
        Some(ColumnType::String) => true,
        Some(
            ColumnType::Long
            | ColumnType::Double
            | ColumnType::Boolean
            | ColumnType::Timestamp
            | ColumnType::Binary
            | ColumnType::Date,
        )
        | None => cast_or_fail(&converted, column.data_type()).is_some_and(|back| &back == column),
    };
    is_exact.then_some(converted)
}

/// Arrow's cast, but a value that it cannot convert fails the whole column and does not become a null.
fn cast_or_fail(column: &ArrayRef, data_type: &DataType) -> Option<ArrayRef> {
    let options = CastOptions { safe: false, ..CastOptions::default() };
    cast_with_options(column, data_type, &options).ok()
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{Float64Array, Int64Array, StringArray};

    use super::*;
    use crate::model::table::Column;

    /// Fits a batch whose one column is `Speed` to a table whose one column is `name`.
    fn fit_column(column: ArrayRef, name: &str, kind: ColumnType) -> Result<ArrayRef> {
        let batch = RecordBatch::try_from_iter([("Speed", column)])?;
        let schema = TableSchema { columns: vec![Column::new(name, kind)], partition_by: Vec::new(), keys: Vec::new() };
        Ok(fit(&batch, &schema)?.column(0).clone())
    }

    fn doubles(values: &[f64]) -> ArrayRef {
        Arc::new(Float64Array::from(values.to_vec()))
    }

    #[test]
    fn a_column_is_found_in_any_case_and_a_new_one_is_null() {
        assert_eq!(&fit_column(doubles(&[1.5]), "speed", ColumnType::Double).unwrap(), &doubles(&[1.5]));
        assert_eq!(fit_column(doubles(&[1.5]), "other", ColumnType::Long).unwrap().null_count(), 1);
    }

    #[test]
    fn a_number_is_converted_only_if_it_keeps_its_value() {
        let longs: ArrayRef = Arc::new(Int64Array::from(vec![2]));
        assert_eq!(&fit_column(doubles(&[2.0]), "speed", ColumnType::Long).unwrap(), &longs);
        assert_eq!(
            fit_column(doubles(&[2.0, 2.5]), "speed", ColumnType::Long).unwrap_err().to_string(),
            "rows whose bronze is gone have values of \"speed\" that the new type cannot hold; use a new name for the column"
        );
    }

    #[test]
    fn text_is_converted_if_it_parses() {
        let text = |value: &str| -> ArrayRef { Arc::new(StringArray::from(vec![value])) };
        assert_eq!(&fit_column(text("1.50"), "speed", ColumnType::Double).unwrap(), &doubles(&[1.5]));
        assert!(fit_column(text("fast"), "speed", ColumnType::Double).is_err());
    }
}
