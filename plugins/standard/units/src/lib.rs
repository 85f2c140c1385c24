//! Converts a numeric column to another unit.

use edgehost_sdk::{Batch, Kind, Outcome, Planner, Step, Values, export_step};
use serde::Deserialize;

const DEFAULT_SCALE: f64 = 1.0;
const DEFAULT_OFFSET: f64 = 0.0;

#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
struct Settings {
    /// The column to convert.
    column: String,
    /// The unit that the column is in, such as `m/s`.
    from: Option<String>,
    /// The unit to convert to, such as `km/h`.
    to: Option<String>,
    /// A factor to multiply each value by, in place of `from` and `to`.
    #[cfg_attr(test, schemars(extend("default" = DEFAULT_SCALE)))]
    scale: Option<f64>,
    /// A number to add to each value, after `scale` is applied.
    #[cfg_attr(test, schemars(extend("default" = DEFAULT_OFFSET)))]
    offset: Option<f64>,
    /// The column to write the result to. Default: the same as `column`.
    #[serde(rename = "as")]
    output: Option<String>,
}

/// `size` of the unit equal `per` of its quantity's base unit, and `zero` is its reading at the
/// base's zero. Whole-number ratios make m/s to km/h exactly the user's `× 3.6`.
struct Unit {
    names: &'static [&'static str],
    quantity: &'static str,
    size: f64,
    per: f64,
    zero: f64,
}

const fn unit(names: &'static [&'static str], quantity: &'static str, size: f64, per: f64) -> Unit {
    Unit { names, quantity, size, per, zero: 0.0 }
}

const UNITS: &[Unit] = &[
    unit(&["m/s"], "speed", 1.0, 1.0),
    unit(&["km/h", "kmh", "kph"], "speed", 3600.0, 1000.0),
    unit(&["mph"], "speed", 100_000.0, 44_704.0),
    unit(&["kn", "kt", "knots"], "speed", 3600.0, 1852.0),
    unit(&["ft/s"], "speed", 10_000.0, 3048.0),
    unit(&["ft/min"], "speed", 600_000.0, 3048.0),
    unit(&["m"], "length", 1.0, 1.0),
    unit(&["mm"], "length", 1000.0, 1.0),
    unit(&["cm"], "length", 100.0, 1.0),
    unit(&["km"], "length", 1.0, 1000.0),
    unit(&["in"], "length", 10_000.0, 254.0),
    unit(&["ft"], "length", 10_000.0, 3048.0),
    unit(&["yd"], "length", 10_000.0, 9144.0),
    unit(&["mi"], "length", 1000.0, 1_609_344.0),
    unit(&["nmi"], "length", 1.0, 1852.0),
    unit(&["C", "°C", "celsius"], "temperature", 1.0, 1.0),
    Unit { zero: 32.0, ..unit(&["F", "°F", "fahrenheit"], "temperature", 9.0, 5.0) },
    Unit { zero: 273.15, ..unit(&["K", "kelvin"], "temperature", 1.0, 1.0) },
    unit(&["Pa"], "pressure", 1.0, 1.0),
    unit(&["hPa", "mbar"], "pressure", 1.0, 100.0),
    unit(&["kPa"], "pressure", 1.0, 1000.0),
    unit(&["bar"], "pressure", 1.0, 100_000.0),
    unit(&["atm"], "pressure", 1.0, 101_325.0),
    unit(&["psi"], "pressure", 1.0, 6_894.757_293_168_361),
    unit(&["mmHg"], "pressure", 1.0, 133.322_387_415),
    unit(&["inHg"], "pressure", 1.0, 3_386.388_640_341),
];

fn find(name: &str) -> Result<&'static Unit, String> {
    UNITS.iter().find(|unit| unit.names.iter().any(|known| known.eq_ignore_ascii_case(name))).ok_or_else(|| {
        let known: Vec<&str> = UNITS.iter().map(|unit| unit.names[0]).collect();
        format!("does not know the unit {name:?}; it knows {}, or takes scale and offset", known.join(", "))
    })
}

/// `(value - zero) * scale + offset`
struct Units {
    zero: f64,
    scale: f64,
    offset: f64,
}

impl Units {
    fn between(from: &str, to: &str) -> Result<Self, String> {
        let (source, target) = (find(from)?, find(to)?);
        if source.quantity != target.quantity {
            return Err(format!("cannot turn {from}, a {}, into {to}, a {}", source.quantity, target.quantity));
        }
        let scale = (source.per * target.size) / (source.size * target.per);
        Ok(Self { zero: source.zero, scale, offset: target.zero })
    }

    fn convert(&self, value: f64) -> f64 {
        (value - self.zero) * self.scale + self.offset
    }
}

impl Step for Units {
    type Settings = Settings;

    fn configure(settings: Settings, plan: &mut Planner) -> Result<Self, String> {
        plan.read_as(&settings.column, Kind::Double)?;
        plan.write(settings.output.as_ref().unwrap_or(&settings.column), Kind::Double);
        match (&settings.from, &settings.to, settings.scale.or(settings.offset)) {
            (Some(from), Some(to), None) => Self::between(from, to),
            (None, None, Some(_)) => Ok(Self {
                zero: 0.0,
                scale: settings.scale.unwrap_or(DEFAULT_SCALE),
                offset: settings.offset.unwrap_or(DEFAULT_OFFSET),
            }),
            _ => Err("needs either with.from and with.to, or with.scale and with.offset".into()),
        }
    }

    fn process(&mut self, mut batch: Batch) -> Result<Outcome, String> {
        let column = &mut batch.columns[0];
        column.widen();
        if let Values::Double(values) = &mut column.values {
            values.iter_mut().for_each(|value| *value = self.convert(*value));
        }
        Ok(Outcome { columns: batch.columns, ..Outcome::default() })
    }
}

export_step!(Units);

#[cfg(test)]
#[path = "../../../settings_schema.rs"]
mod settings_schema;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn conversions_match_their_definitions() {
        assert_eq!(Units::between("m/s", "km/h").unwrap().convert(231.47), 231.47 * 3.6);
        for (value, from, to, expected) in [
            (100.0, "C", "F", 212.0),
            (-40.0, "°F", "K", 233.15),
            (1.0, "kn", "km/h", 1.852),
            (60.0, "mph", "ft/s", 88.0),
            (1.0, "mi", "ft", 5280.0),
            (1.0, "atm", "hPa", 1013.25),
            (1.0, "inHg", "mmHg", 25.4),
        ] {
            let got = Units::between(from, to).unwrap().convert(value);
            assert!((got - expected).abs() < 1e-9, "{value} {from} gave {got} {to}");
        }
    }

    #[test]
    fn units_of_different_quantities_are_refused() {
        assert!(Units::between("m", "km/h").err().unwrap().contains("a length"));
    }
}
