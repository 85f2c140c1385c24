//! Typed rows on top of columns: what `#[derive(Input)]`, `#[derive(Output)]` and `#[step]` expand to.

use crate::column::bit;
use crate::{Action, Batch, Bits, Column, Kind, Outcome, Planner, Value, Values, Verdict};

/// Microseconds since 1970-01-01 UTC.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
pub struct Timestamp(pub i64);

/// The columns that a step reads, as a struct.
pub trait Input<'a>: Sized {
    const FIELDS: &'static [(&'static str, Kind)];

    /// A function from a row number to the row, or to the name of a field that may not be null.
    fn reader(columns: &'a [Column]) -> impl Fn(usize) -> Result<Self, &'static str>;
}

/// The columns that a step writes, as a struct.
pub trait Output: Sized {
    const FIELDS: &'static [(&'static str, Kind)];
    type Builders;

    fn builders(rows: usize) -> Self::Builders;
    fn put(this: Option<Self>, row: usize, builders: &mut Self::Builders);
    fn finish(builders: Self::Builders) -> Vec<Column>;
}

impl Output for () {
    const FIELDS: &'static [(&'static str, Kind)] = &[];
    type Builders = ();

    fn builders(_: usize) {}
    fn put(_: Option<()>, _: usize, (): &mut ()) {}
    fn finish((): ()) -> Vec<Column> {
        Vec::new()
    }
}

/// A type that a field of an [`Input`] may have.
#[diagnostic::on_unimplemented(note = "use bool, i64, f64, &str, String or Timestamp, or an Option of one")]
pub trait ReadField<'a>: Sized {
    const KIND: Kind;

    /// A function from a row number to the value; `None` for a null that the type cannot hold.
    fn reader(column: &'a Column) -> impl Fn(usize) -> Option<Self>;
}

macro_rules! read_field {
    ($type:ty, $kind:ident, |$values:ident, $row:ident| $get:expr) => {
        impl<'a> ReadField<'a> for $type {
            const KIND: Kind = Kind::$kind;

            #[inline]
            fn reader(column: &'a Column) -> impl Fn(usize) -> Option<Self> {
                let Values::$kind($values) = &column.values else { panic!("the plan checked this column's kind") };
                move |$row| (!column.is_null($row)).then(|| $get)
            }
        }
    };
}

read_field!(bool, Boolean, |values, row| bit(values, row));
read_field!(i64, Long, |values, row| values[row]);
read_field!(f64, Double, |values, row| values[row]);
read_field!(&'a str, String, |values, row| values.get(row));
read_field!(String, String, |values, row| values.get(row).to_owned());
read_field!(Timestamp, Timestamp, |values, row| Timestamp(values[row]));

impl<'a, T: ReadField<'a>> ReadField<'a> for Option<T> {
    const KIND: Kind = T::KIND;

    #[inline]
    fn reader(column: &'a Column) -> impl Fn(usize) -> Option<Self> {
        let read = T::reader(column);
        move |row| Some(read(row))
    }
}

/// A type that a field of an [`Output`] may have.
#[diagnostic::on_unimplemented(note = "use bool, i64, f64, &str, String or Timestamp, or an Option of one")]
pub trait WriteField {
    const KIND: Kind;

    fn value(&self) -> Value<'_>;
}

macro_rules! write_field {
    ($type:ty, $kind:ident, |$this:ident| $get:expr) => {
        impl WriteField for $type {
            const KIND: Kind = Kind::$kind;

            #[inline]
            fn value(&self) -> Value<'_> {
                let $this = self;
                Value::$kind($get)
            }
        }
    };
}

write_field!(bool, Boolean, |this| *this);
write_field!(i64, Long, |this| *this);
write_field!(f64, Double, |this| *this);
write_field!(&str, String, |this| this);
write_field!(String, String, |this| this);
write_field!(Timestamp, Timestamp, |this| this.0);

impl<T: WriteField> WriteField for Option<T> {
    const KIND: Kind = T::KIND;

    #[inline]
    fn value(&self) -> Value<'_> {
        self.as_ref().map_or(Value::Null, T::value)
    }
}

/// Plans a row function, which is passed for its types alone. Returns the columns to widen.
pub fn plan<'a, I: Input<'a>, O: Output>(
    plan: &mut Planner,
    _function: impl FnMut(I) -> Verdict<O>,
) -> Result<Vec<usize>, String> {
    let mut doubles = Vec::new();
    for (field, (name, kind)) in I::FIELDS.iter().enumerate() {
        if plan.read_as(name, *kind)? != field {
            return Err(format!("reads {name:?} in two fields"));
        }
        if *kind == Kind::Double {
            doubles.push(field);
        }
    }
    O::FIELDS.iter().for_each(|(name, kind)| plan.write(name, *kind));
    Ok(doubles)
}

/// Runs a row function over a batch.
#[inline]
pub fn process<'a, I: Input<'a>, O: Output>(batch: &'a Batch, mut function: impl FnMut(I) -> Verdict<O>) -> Outcome {
    let rows = batch.rows as usize;
    let read = I::reader(&batch.columns);
    let mut builders = O::builders(rows);
    let mut keep = Bits::filled(rows, true);
    let mut outcome = Outcome::default();
    for row in 0..rows {
        let verdict = match read(row) {
            Ok(input) => function(input),
            Err(name) => Verdict::reject(format!("{name} is null, and the plugin needs a value")),
        };
        if !verdict.alerts.is_empty() {
            verdict.alerts.into_iter().for_each(|alert| outcome.alert(row, alert));
        }
        match verdict.action {
            Action::Keep(output) => {
                O::put(Some(output), row, &mut builders);
                continue;
            }
            Action::Filter => keep.set(row, false),
            Action::Reject(reason) => outcome.reject(row, reason),
        }
        O::put(None, row, &mut builders);
    }
    Outcome { keep: Some(keep.into_bytes()), columns: O::finish(builders), ..outcome }
}
