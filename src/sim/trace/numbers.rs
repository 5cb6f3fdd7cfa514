//! Numbers with either decimal mark, with marks between thousands, and with units of time.

/// Marks between thousands that are never a decimal mark.
const SPACERS: [char; 7] = [' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '’', '_'];

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Decimal {
    Point,
    Comma,
}

/// The seconds in a unit of time.
pub fn unit(word: &str) -> Option<f64> {
    Some(match word {
        "ns" | "nsec" | "nano" | "nanos" | "nanosecond" | "nanoseconds" => 1e-9,
        "us" | "µs" | "μs" | "usec" | "micros" | "microsecond" | "microseconds" => 1e-6,
        "ms" | "msec" | "msecs" | "millis" | "millisecond" | "milliseconds" => 1e-3,
        "s" | "sec" | "secs" | "second" | "seconds" => 1.0,
        "m" | "min" | "mins" | "minute" | "minutes" => 60.0,
        "h" | "hr" | "hrs" | "hour" | "hours" => 3600.0,
        "d" | "day" | "days" => 86_400.0,
        _ => return None,
    })
}

pub fn parse_unit(word: &str) -> Result<f64, &'static str> {
    unit(word).ok_or("use one of ns, us, ms, s, min, h, d")
}

/// Splits `250 ms` into its number and its unit.
pub fn split_unit(cell: &str) -> (&str, Option<f64>) {
    if let [.., b'0'..=b'9'] = cell.as_bytes() {
        return (cell, None);
    }
    let number = cell.trim_end_matches(char::is_alphabetic);
    match &cell[number.len()..] {
        "" => (cell, None),
        word => {
            unit(&word.to_lowercase()).map_or((cell, None), |unit| (number.trim_end(), Some(unit)))
        }
    }
}

fn parse(text: &str, decimal: Decimal) -> Option<f64> {
    let finite = |text: &str| text.parse().ok().filter(|number: &f64| number.is_finite());
    let (mark, thousands) = match decimal {
        Decimal::Point => ('.', ','),
        Decimal::Comma => (',', '.'),
    };
    if !text.contains(thousands)
        && let Some(number) = finite(text)
    {
        return Some(number);
    }
    let (whole, fraction) = text.split_once(mark).unwrap_or((text, "0"));
    let groups: Vec<_> = whole
        .split(|c| c == thousands || SPACERS.contains(&c))
        .collect();
    let grouped = match groups[..] {
        [_] => text.contains(|c: char| c.is_ascii_digit()),
        // India groups all but the last three digits in twos.
        [first, ref middle @ .., last] => {
            (1..=3).contains(&first.len())
                && !first.starts_with('0')
                && middle
                    .iter()
                    .all(|group| group.len() == 3 || group.len() == 2 && thousands == ',')
                && last.len() == 3
        }
        [] => false,
    };
    grouped.then(|| finite(&format!("{}.{fraction}", groups.concat())))?
}

pub fn is_number(text: &str) -> bool {
    parse(text, Decimal::Point)
        .or_else(|| parse(text, Decimal::Comma))
        .is_some()
}

/// How one file writes its numbers.
pub struct Numbers {
    /// `None` if neither `--decimal` nor any value shows which mark the file uses.
    decimal: Option<Decimal>,
    favours_points: bool,
}

impl Numbers {
    /// A value that can be read in only one way, such as `0,5`, settles it for the file.
    pub fn of<'a>(
        mut cells: impl Iterator<Item = &'a str>,
        stated: Option<Decimal>,
        favours_points: bool,
    ) -> Self {
        let tells = |cell: &str| {
            let number = Some(split_unit(cell).0)
                .filter(|number| number.contains(['.', ',']) && !number.contains(':'))?;
            match (parse(number, Decimal::Point), parse(number, Decimal::Comma)) {
                (Some(_), None) => Some(Decimal::Point),
                (None, Some(_)) => Some(Decimal::Comma),
                _ => None,
            }
        };
        let decimal = stated.or_else(|| cells.find_map(tells));
        Self {
            decimal,
            favours_points,
        }
    }

    /// `None` if it is no number at all.
    pub fn read(&self, text: &str) -> Result<Option<f64>, String> {
        // Nearly every number is a plain one, and a trace has millions.
        if self.decimal == Some(Decimal::Point)
            && let Ok(number @ 0.0..=f64::MAX) = text.parse::<f64>()
        {
            return Ok(Some(number.abs()));
        }
        let decimal = self
            .decimal
            .or((self.favours_points && !text.contains(',')).then_some(Decimal::Point));
        let number = parse(text, decimal.unwrap_or(Decimal::Point));
        match (number, decimal) {
            (Some(_), None)
                if text.contains(['.', ',']) && parse(text, Decimal::Comma) != number =>
            {
                Err(
                    "could be a fraction or thousands; give --decimal point or --decimal comma"
                        .into(),
                )
            }
            (None, _) if is_number(text) => {
                Err("has another decimal mark than the rest of the file; use one throughout".into())
            }
            (Some(..0.0), _) => Err("is negative; use 0 or more".into()),
            _ => Ok(number.map(f64::abs)),
        }
    }
}
