//! Columns of moments and of durations, in seconds.

use jiff::SignedDuration;

use super::columns::Column;
use super::dates::{self, DateOrder, Day};
use super::fault::{LONGEST_TASK, MAX_SPAN, Result};
use super::format::Format;
use super::names::{unit_of, words};
use super::numbers::{self, Numbers, split_unit};
use crate::sim::report;
use crate::text;

/// About three years, in seconds. No trace is that long, so a larger number is a time since 1970.
const EARLIEST_EPOCH: f64 = 1e8;
/// The years 2000 to 2050, in the days that spreadsheets count.
const SPREADSHEET_DAYS: std::ops::Range<f64> = 36_526.0..54_789.0;
const NO_TIME: &str =
    "is not a time; write seconds, an epoch time, or a date such as 2024-03-01T09:30:00+01:00";

pub struct Moments {
    pub seconds: Vec<f64>,
    /// They are dates or epoch times, and not seconds from the start.
    pub by_calendar: bool,
    pub read_as: String,
}

fn unit_name(unit: f64) -> &'static str {
    let names = [
        "nanoseconds",
        "microseconds",
        "milliseconds",
        "seconds",
        "minutes",
        "hours",
        "days",
    ];
    names
        .into_iter()
        .find(|name| numbers::unit(name) == Some(unit))
        .unwrap_or_default()
}

/// The simulator counts microseconds, and an epoch time in an `f64` is no finer.
fn to_micros(seconds: f64) -> f64 {
    (seconds * 1e6).round() / 1e6
}

/// The rows of the least and of the greatest value.
fn extremes(values: &[f64]) -> (usize, usize) {
    let (mut least, mut most) = (0, 0);
    for (row, &value) in values.iter().enumerate() {
        if value >= values[most] {
            most = row;
        } else if value < values[least] {
            least = row;
        }
    }
    (least, most)
}

/// When each task arrives. Dates and epoch times become seconds after the earliest of them.
pub fn arrivals(column: &Column, numbers: &Numbers, format: &Format) -> Result<Moments> {
    let mut moments = moments(column, numbers, format)?;
    let (first, last) = extremes(&moments.seconds);
    let origin = if moments.by_calendar {
        moments.seconds[first]
    } else {
        0.0
    };
    if moments.seconds[last] - origin > MAX_SPAN {
        // Of the earliest and the latest time, blame the one that is further from the middle row.
        let middle = moments.seconds[column.len() / 2];
        let (stray, other) = if middle - moments.seconds[first] > moments.seconds[last] - middle {
            (first, last)
        } else {
            (last, first)
        };
        let from = if moments.by_calendar || stray == first {
            format!("`{}`", text::excerpt(column.cell(other)))
        } else {
            "the start".into()
        };
        return Err(column.fault(stray, format!("is over 400 days from {from}; correct it, use a part of the trace, or give --time-unit")));
    }
    if moments.by_calendar {
        moments
            .seconds
            .iter_mut()
            .for_each(|at| *at = to_micros(*at - origin));
    }
    Ok(moments)
}

fn moments(column: &Column, numbers: &Numbers, format: &Format) -> Result<Moments> {
    let is_compact_date = |cell: &str| cell.starts_with("20") && compact_date(cell).is_some();
    let (seconds, by_calendar, form) =
        if format.time_unit.is_none() && column.cells().all(is_compact_date) {
            (
                column.cells().filter_map(compact_date).collect(),
                true,
                "dates".into(),
            )
        } else if numbers::is_number(split_unit(column.cell(0)).0) {
            counted(column, numbers, format)?
        } else {
            (dated(column, format.date_order)?, true, "dates".into())
        };
    Ok(Moments {
        seconds,
        by_calendar,
        read_as: format!("`{}` as {form}", column.name),
    })
}

/// `20240301093000`, with or without its seconds or its time of day.
fn compact_date(cell: &str) -> Option<f64> {
    let is_compact =
        [8, 12, 14].contains(&cell.len()) && cell.bytes().all(|byte| byte.is_ascii_digit());
    let (day, clock) = is_compact.then(|| cell.split_at(8))?;
    let written = dates::parse(&format!("{day}T{clock:0<6}"))?;
    let Day::Known(day) = written.day else {
        return None;
    };
    Some(written.seconds(Some(day)))
}

fn counted(
    column: &Column,
    numbers: &Numbers,
    format: &Format,
) -> Result<(Vec<f64>, bool, String)> {
    let stated = format.time_unit.or(unit_of(&column.name));
    let own_unit = split_unit(column.cell(0)).1;
    let mut values = column.read(|_, cell| {
        let (number, unit) = split_unit(cell);
        let value = numbers
            .read(number)?
            .ok_or("is not a number, as the first time is; write all times in one way")?;
        if unit.is_some() != own_unit.is_some() {
            return Err(
                "differs from the first time in having a unit; write all times in one way".into(),
            );
        }
        if value >= EARLIEST_EPOCH
            && number
                .split_once("E+")
                .is_some_and(|(digits, _)| digits.len() <= 7)
        {
            return Err(
                "was rounded by a spreadsheet; export the column with all its digits".into(),
            );
        }
        Ok(value * unit.unwrap_or(1.0))
    })?;
    let (first, last) = extremes(&values);
    let (least, most) = (values[first], values[last]);
    let could_be_days =
        SPREADSHEET_DAYS.contains(&least) && most - least < 400.0 && words(&column.name) != ["at"];
    let unit = match (own_unit, stated) {
        (Some(_), _) => 1.0,
        (_, Some(unit)) => unit,
        _ if could_be_days => {
            return Err(column.fault(
                0,
                "could be seconds or a spreadsheet's days; give --time-unit s or --time-unit d",
            ));
        }
        _ => [1e-9, 1e-6, 1e-3]
            .into_iter()
            .find(|unit| least * unit >= EARLIEST_EPOCH)
            .unwrap_or(1.0),
    };
    values.iter_mut().for_each(|value| *value *= unit);
    if values[last] > 1e12 {
        return Err(column.fault(
            last,
            "is too large for a time; correct it, or give --time-unit",
        ));
    }
    let is_epoch = values[first] >= EARLIEST_EPOCH;
    Ok((
        values,
        is_epoch,
        format!(
            "{}{}",
            if is_epoch { "epoch " } else { "" },
            unit_name(unit)
        ),
    ))
}

/// The order that some date of the column must have, as 13/02/2024 does.
fn order_shown(column: &Column) -> Option<DateOrder> {
    column
        .cells()
        .find_map(|cell| match dates::parse(cell)?.day {
            Day::ByOrder(Some(_), None) => Some(DateOrder::Dmy),
            Day::ByOrder(None, Some(_)) => Some(DateOrder::Mdy),
            _ => None,
        })
}

fn dated(column: &Column, stated: Option<DateOrder>) -> Result<Vec<f64>> {
    let order = std::cell::LazyCell::new(|| stated.or_else(|| order_shown(column)));
    let (mut first_form, mut previous) = (None, 0.0);
    column.read(|_, cell| {
        let written = dates::parse(cell).ok_or(NO_TIME)?;
        let form = (written.offset.is_some(), written.day == Day::Unstated);
        if *first_form.get_or_insert(form) != form {
            return Err("differs from the first time in having a date or a time zone; write all times in one way".into());
        }
        let wrong_order = "has its day and month in the other order; write all dates in one way, and check --date-order";
        let day = match written.day {
            Day::Unstated => None,
            Day::Known(day) => Some(day),
            Day::ByOrder(day_first, month_first) if day_first == month_first => day_first,
            Day::ByOrder(day_first, month_first) => match *order {
                Some(DateOrder::Dmy) => Some(day_first.ok_or(wrong_order)?),
                Some(DateOrder::Mdy) => Some(month_first.ok_or(wrong_order)?),
                None => return Err("could have the day or the month first; give --date-order dmy or --date-order mdy".into()),
            },
        };
        let seconds = written.seconds(day);
        if day.is_none() && std::mem::replace(&mut previous, seconds) - seconds > 12.0 * 3600.0 {
            return Err("could be earlier on the same day or past midnight; add the dates".into());
        }
        Ok(seconds)
    })
}

fn within_bounds(seconds: f64) -> std::result::Result<f64, String> {
    match seconds {
        ..0.0 => Err("makes a task end before it starts; correct it".into()),
        0.0..=LONGEST_TASK => Ok(seconds),
        _ => Err(format!(
            "makes a task of over {}; correct it, or give --duration-unit",
            report::span(LONGEST_TASK)
        )),
    }
}

/// Returns the durations, and how they were read. A period with no tasks in `counts` needs no duration.
pub fn durations(
    column: &Column,
    counts: Option<&Column>,
    numbers: &Numbers,
    format: &Format,
) -> Result<(Vec<f64>, String)> {
    let stated = format.duration_unit.or(unit_of(&column.name));
    let (mut bare_row, mut has_units) = (None, false);
    let durations = column.read(|row, cell| {
        if counts.is_some_and(|counts| counts.cell(row) == "0") {
            return Ok(0.0);
        }
        let (number, unit) = split_unit(cell);
        let seconds = match (numbers.read(number)?, unit) {
            (Some(value), None) => {
                bare_row = bare_row.or((value > 0.0).then_some(row));
                return within_bounds(value * stated.unwrap_or(1.0));
            }
            (Some(value), Some(unit)) => value * unit,
            (None, _) => {
                let span = cell.trim_start_matches("0 days ").parse::<SignedDuration>();
                span.map_err(|_| "is not a duration; write seconds, a number with its unit such as 250ms, or 00:01:30")?.as_secs_f64()
            }
        };
        has_units = true;
        within_bounds(seconds)
    })?;
    let unit = match (bare_row, stated) {
        (Some(row), None) if has_units => {
            return Err(column.fault(
                row,
                "has no unit, and others have; add one, or give --duration-unit",
            ));
        }
        _ if has_units => "durations",
        _ => unit_name(stated.unwrap_or(1.0)),
    };
    Ok((durations, format!("`{}` as {unit}", column.name)))
}

pub fn between(
    start: &Column,
    end: &Column,
    numbers: &Numbers,
    format: &Format,
) -> Result<(Vec<f64>, String)> {
    let (starts, ends) = (
        moments(start, numbers, format)?.seconds,
        moments(end, numbers, format)?.seconds,
    );
    let durations = end.read(|row, _| within_bounds(to_micros(ends[row] - starts[row])))?;
    Ok((
        durations,
        format!("each task from `{}` to `{}`", start.name, end.name),
    ))
}
