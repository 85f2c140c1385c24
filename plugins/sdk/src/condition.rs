//! Conditions on a row, as the standard plugins take them.
//!
//! `column OP value-or-column` with `= != < <= > >=`, `column [not] in (…)`, or
//! `column is [not] null`. As in SQL, text is in single quotes, an odd column name is in double
//! quotes, and a comparison with null does not hold.

use std::cmp::Ordering;

use crate::{Batch, Bits, Kind, Planner, Value, Values};

/// A parsed condition, bound to the columns of a plan.
#[derive(Debug)]
pub struct Condition {
    text: String,
    /// Name and place of the column on the left and, if there is one, on the right.
    columns: Vec<(String, usize)>,
    test: Test,
}

#[derive(Debug)]
enum Test {
    Literal(Operator, Literal),
    Column(Operator),
    In { negated: bool, list: Vec<Literal> },
    Null { negated: bool },
}

/// Which of less, equal and greater make a comparison hold.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Operator([bool; 3]);

#[derive(Debug)]
enum Literal {
    Text(String),
    Other(Value<'static>),
}

#[derive(Debug, PartialEq)]
enum Token {
    Word(String),
    Name(String),
    Text(String),
    Compare(Operator),
    Mark(char),
}

impl Operator {
    #[inline]
    fn holds(self, order: Option<Ordering>) -> bool {
        order.is_some_and(|order| self.0[(order as i8 + 1) as usize])
    }
}

impl Literal {
    fn value(&self) -> Value<'_> {
        match self {
            Self::Text(text) => Value::String(text),
            Self::Other(value) => *value,
        }
    }
}

fn compare(left: Value<'_>, right: Value<'_>) -> Option<Ordering> {
    match (left, right) {
        (Value::Long(a), Value::Long(b)) | (Value::Timestamp(a), Value::Timestamp(b)) => Some(a.cmp(&b)),
        (Value::Long(a), Value::Double(b)) => (a as f64).partial_cmp(&b),
        (Value::Double(a), Value::Long(b)) => a.partial_cmp(&(b as f64)),
        (Value::Double(a), Value::Double(b)) => a.partial_cmp(&b),
        (Value::String(a), Value::String(b)) => Some(a.cmp(b)),
        (Value::Boolean(a), Value::Boolean(b)) => Some(a.cmp(&b)),
        _ => None,
    }
}

impl Condition {
    /// Parses `text` and asks `plan` for the columns that it names.
    pub fn parse(text: &str, plan: &mut Planner) -> Result<Self, String> {
        let (columns, test) = parse::condition(text, plan).map_err(|why| format!("{why} (in {text:?})"))?;
        Ok(Self { text: text.to_owned(), columns, test })
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    /// The rows for which the condition holds.
    pub fn evaluate(&self, batch: &Batch) -> Bits {
        let rows = batch.rows as usize;
        let column = &batch.columns[self.columns[0].1];
        let mut holds = match (&self.test, &column.values) {
            (Test::Null { negated }, _) => return Bits::from_fn(rows, |row| column.is_null(row) != *negated),
            (Test::Literal(op, Literal::Other(Value::Double(limit))), Values::Double(values)) => {
                let [less, equal, greater] = op.0;
                Bits::from_fn(rows, |row| {
                    let value = values[row];
                    less & (value < *limit) | equal & (value == *limit) | greater & (value > *limit)
                })
            }
            (Test::Literal(op, Literal::Other(Value::Long(limit))), Values::Long(values)) => {
                Bits::from_fn(rows, |row| op.holds(Some(values[row].cmp(limit))))
            }
            (Test::Literal(op, literal), _) => {
                Bits::from_fn(rows, |row| op.holds(compare(column.value(row), literal.value())))
            }
            (Test::Column(op), _) => {
                let other = &batch.columns[self.columns[1].1];
                Bits::from_fn(rows, |row| op.holds(compare(column.value(row), other.value(row))))
            }
            (Test::In { negated, list }, _) => Bits::from_fn(rows, |row| {
                let value = column.value(row);
                list.iter().any(|item| compare(value, item.value()) == Some(Ordering::Equal)) != *negated
            }),
        };
        if let Some(valid) = &column.valid {
            holds.and(valid);
        }
        holds
    }

    /// The rows for which every condition holds.
    pub fn all(conditions: &[Self], batch: &Batch) -> Bits {
        let mut holds = Bits::filled(batch.rows as usize, true);
        conditions.iter().for_each(|condition| holds.and(condition.evaluate(batch).as_bytes()));
        holds
    }

    /// Whether a null keeps the condition from saying anything about this row.
    pub fn is_unknown(&self, batch: &Batch, row: usize) -> bool {
        !matches!(self.test, Test::Null { .. })
            && self.columns.iter().any(|(_, place)| batch.columns[*place].is_null(row))
    }

    /// What the condition saw, such as `speed is 312`.
    pub fn describe(&self, batch: &Batch, row: usize) -> String {
        let describe = |(name, place): &(String, usize)| match batch.columns[*place].value(row) {
            Value::String(text) => format!("{name} is '{}'", text.chars().take(80).collect::<String>()),
            Value::Timestamp(micros) => match chrono::DateTime::from_timestamp_micros(micros) {
                Some(time) => format!("{name} is {time:?}"),
                None => format!("{name} is {micros}"),
            },
            value => format!("{name} is {value}"),
        };
        self.columns.iter().map(describe).collect::<Vec<_>>().join(", ")
    }
}

mod parse {
    use chrono::{DateTime, NaiveDate, NaiveTime};

    use super::{Kind, Literal, Operator, Planner, Test, Token, Value};

    const SHAPES: &str = "cannot read a condition; write `column OP value`, `column [not] in (…)` \
        or `column is [not] null`, and give several as a list";

    fn tokens(text: &str) -> Result<Vec<Token>, String> {
        let mut chars = text.chars().peekable();
        let mut tokens = Vec::new();
        while let Some(first) = chars.next() {
            let mut run = |first: char, part: fn(&char) -> bool| -> String {
                std::iter::once(first).chain(std::iter::from_fn(|| chars.next_if(part))).collect()
            };
            tokens.push(match first {
                _ if first.is_whitespace() => continue,
                '(' | ')' | ',' => Token::Mark(first),
                '<' | '>' | '=' | '!' => Token::Compare(Operator(match run(first, |c| "<>=".contains(*c)).as_str() {
                    "<" => [true, false, false],
                    "<=" => [true, true, false],
                    "=" | "==" => [false, true, false],
                    "!=" | "<>" => [true, false, true],
                    ">=" => [false, true, true],
                    ">" => [false, false, true],
                    other => return Err(format!("does not know the operator {other}")),
                })),
                '\'' | '"' => {
                    let mut quoted = String::new();
                    loop {
                        match chars.next().ok_or("has a quote that is never closed")? {
                            next if next == first && chars.next_if_eq(&first).is_none() => break,
                            next => quoted.push(next),
                        }
                    }
                    if first == '"' { Token::Name(quoted) } else { Token::Text(quoted) }
                }
                _ => Token::Word(run(first, |c| !c.is_whitespace() && !"()<>=!,'\"".contains(*c))),
            });
        }
        Ok(tokens)
    }

    fn is(token: &Token, keyword: &str) -> bool {
        matches!(token, Token::Word(word) if word.eq_ignore_ascii_case(keyword))
    }

    fn timestamp(text: &str) -> Option<i64> {
        let zoned = DateTime::parse_from_rfc3339(text).or_else(|_| DateTime::parse_from_rfc3339(&format!("{text}Z")));
        let date = || Some(text.parse::<NaiveDate>().ok()?.and_time(NaiveTime::MIN).and_utc().timestamp_micros());
        zoned.ok().map(|time| time.timestamp_micros()).or_else(date)
    }

    fn literal(token: &Token, name: &str, kind: Kind) -> Result<Literal, String> {
        let double = |word: &str| word.parse().ok().filter(|number: &f64| number.is_finite()).map(Value::Double);
        let value = match (token, kind) {
            _ if is(token, "null") => return Err(format!("compares with null; write `{name} is null`")),
            (Token::Text(text), Kind::String) => return Ok(Literal::Text(text.clone())),
            (Token::Text(text), Kind::Timestamp) => timestamp(text).map(Value::Timestamp),
            (Token::Word(word), Kind::Long) => word.parse().ok().map(Value::Long).or_else(|| double(word)),
            (Token::Word(word), Kind::Double) => double(word),
            (Token::Word(word), Kind::Boolean) => word.to_lowercase().parse().ok().map(Value::Boolean),
            _ => None,
        };
        let expected = match kind {
            Kind::Boolean => "true or false",
            Kind::Long | Kind::Double => "a number",
            Kind::String => "text in single quotes",
            Kind::Timestamp => "a UTC time such as '2026-03-01T10:00:00'",
        };
        value.map(Literal::Other).ok_or_else(|| format!("must compare the {} {name:?} with {expected}", kind.name()))
    }

    pub(super) fn condition(text: &str, plan: &mut Planner) -> Result<(Vec<(String, usize)>, Test), String> {
        let tokens = tokens(text)?;
        let [Token::Word(name) | Token::Name(name), rest @ ..] = tokens.as_slice() else { return Err(SHAPES.into()) };
        let (place, kind) = plan.read(name)?;
        let mut columns = vec![(name.clone(), place)];
        let list = |negated: bool, tokens: &[Token]| {
            let [Token::Mark('('), items @ .., Token::Mark(')')] = tokens else { return Err(SHAPES.to_owned()) };
            let items = items.split(|token| *token == Token::Mark(',')).map(|item| match item {
                [one] => literal(one, name, kind),
                _ => Err(SHAPES.to_owned()),
            });
            Ok(Test::In { negated, list: items.collect::<Result<_, _>>()? })
        };
        let test = match rest {
            [a, b] if is(a, "is") && is(b, "null") => Test::Null { negated: false },
            [a, b, c] if is(a, "is") && is(b, "not") && is(c, "null") => Test::Null { negated: true },
            [a, items @ ..] if is(a, "in") => list(false, items)?,
            [a, b, items @ ..] if is(a, "not") && is(b, "in") => list(true, items)?,
            [Token::Compare(op), right] => match (literal(right, name, kind), right) {
                (Ok(literal), _) => Test::Literal(*op, literal),
                (Err(why), Token::Word(other) | Token::Name(other)) => {
                    let (place, other_kind) = plan.read(other).map_err(|_| format!("{why}, or with a column"))?;
                    let numeric = |kind| matches!(kind, Kind::Long | Kind::Double);
                    if kind != other_kind && !(numeric(kind) && numeric(other_kind)) {
                        return Err(format!(
                            "compares the {} {name:?} with the {} {other:?}",
                            kind.name(),
                            other_kind.name()
                        ));
                    }
                    columns.push((other.clone(), place));
                    Test::Column(*op)
                }
                (Err(why), _) => return Err(why),
            },
            _ => return Err(SHAPES.into()),
        };
        Ok((columns, test))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Builder, Field};

    fn rows_where(text: &str) -> Result<Vec<usize>, String> {
        use Value::{Double, Long, Null, String as Text, Timestamp};
        let table = [
            ("n", Kind::Long, [Long(1), Long(9007199254740993), Null]),
            ("x", Kind::Double, [Double(0.5), Null, Double(-2.0)]),
            ("my text", Kind::String, [Text("it's"), Text("b"), Null]),
            ("t", Kind::Timestamp, [Timestamp(0), Timestamp(86_400_000_000), Null]),
        ];
        let mut plan =
            Planner::new(table.iter().map(|(name, kind, _)| Field { name: name.to_string(), kind: *kind }).collect());
        let condition = Condition::parse(text, &mut plan)?;
        let column = |name: &String| {
            let (_, kind, cells) = table.iter().find(|column| column.0 == name).unwrap();
            let mut builder = Builder::new(*kind, 3);
            cells.iter().enumerate().for_each(|(row, cell)| builder.put(row, *cell));
            builder.finish()
        };
        let holds = condition.evaluate(&Batch { rows: 3, columns: plan.finish().reads.iter().map(column).collect() });
        Ok((0..3).filter(|row| holds.get(*row)).collect())
    }

    #[test]
    fn conditions_follow_sql() {
        for (text, rows) in [
            ("n = 9007199254740993", vec![1]),
            ("n = 9007199254740992", vec![]),
            ("n != 1", vec![1]),
            ("n<1.5", vec![0]),
            ("x>=-2", vec![0, 2]),
            ("n > x", vec![0]),
            ("n NOT IN (1, 2)", vec![1]),
            ("x is null", vec![1]),
            ("x is not null", vec![0, 2]),
            ("\"my text\" in ('it''s', 'c')", vec![0]),
            ("t >= '1970-01-02'", vec![1]),
            ("t < '1970-01-01T00:00:01'", vec![0]),
        ] {
            assert_eq!(rows_where(text), Ok(rows), "{text}");
        }
    }

    #[test]
    fn a_wrong_condition_says_what_to_write() {
        for (text, hint) in [
            ("mytext = 'a'", "did you mean \"my text\""),
            ("\"my text\" = Nord", "single quotes"),
            ("n = null", "n is null"),
            ("n > 1 and n < 3", "as a list"),
            ("n > t", "timestamp"),
            ("n in ()", "cannot read"),
            ("n = 'a", "never closed"),
        ] {
            let error = rows_where(text).unwrap_err();
            assert!(error.contains(hint), "{text}: {error}");
        }
    }
}
