//! Dates and times of day, as databases, logs and spreadsheets write them.

use jiff::civil::{Date, Time, date};
use jiff::fmt::temporal::Pieces;

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] = [
    "monday",
    "tuesday",
    "wednesday",
    "thursday",
    "friday",
    "saturday",
    "sunday",
];
/// Longer than any date, and so a bound on the work for a cell that is none.
const MAX_BYTES: usize = 100;

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum DateOrder {
    /// Day first
    Dmy,
    /// Month first
    Mdy,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Day {
    /// Only a time of day was given.
    Unstated,
    Known(Date),
    /// What it is with the day first, and with the month first.
    ByOrder(Option<Date>, Option<Date>),
}

#[derive(Debug, Clone, Copy)]
pub struct Written {
    pub day: Day,
    time: Time,
    /// Seconds ahead of UTC.
    pub offset: Option<i32>,
}

impl Written {
    /// Seconds since 1970, taking a time with no zone as UTC.
    pub fn seconds(self, day: Option<Date>) -> f64 {
        let epoch = date(1970, 1, 1);
        let since = day
            .unwrap_or(epoch)
            .to_datetime(self.time)
            .duration_since(epoch.into());
        since.as_secs_f64() - f64::from(self.offset.unwrap_or(0))
    }
}

pub fn parse(text: &str) -> Option<Written> {
    if text.len() > MAX_BYTES {
        return None;
    }
    if let Ok(pieces) = Pieces::parse(text) {
        return Some(Written {
            day: Day::Known(pieces.date()),
            time: pieces.time().unwrap_or_default(),
            offset: pieces.to_numeric_offset().map(|offset| offset.seconds()),
        });
    }
    let text = text
        .trim_matches(['[', ']'])
        .to_lowercase()
        .replace("\\/", "/");
    // In a web server's `16/Nov/2023:18:17:03` the first colon follows the year.
    let mut starts = text.match_indices(':').map(|(colon, _)| {
        (
            text[..colon]
                .trim_end_matches(|c: char| c.is_ascii_digit())
                .len(),
            colon,
        )
    });
    let Some((start, _)) = starts.find(|(start, colon)| (1..=2).contains(&(colon - start))) else {
        let day = day(&text).filter(|&day| day != Day::Unstated)?;
        return Some(Written {
            day,
            time: Time::midnight(),
            offset: None,
        });
    };
    let (before, rest) = text.split_at(start);
    let (clock, after) = rest.split_at(
        rest.find(|c: char| !c.is_ascii_digit() && !":.,".contains(c))
            .unwrap_or(rest.len()),
    );

    let (mut before, mut afternoon, mut offset) = (before.to_owned(), None, None);
    for word in after.split('(').next()?.split_whitespace() {
        match word.trim_start_matches("utc").trim_start_matches("gmt") {
            "am" | "a.m." => afternoon = Some(false),
            "pm" | "p.m." => afternoon = Some(true),
            "" | "z" => offset = offset.or(Some(0)),
            zone if zone.starts_with(['+', '-']) => offset = Some(zone_offset(zone)?),
            year if year.len() == 4 && year.parse::<u16>().is_ok() => before.extend([" ", year]),
            // A name such as CST stands for several zones, so it counts only beside an offset.
            _ if offset.is_some() => {}
            _ => return None,
        }
    }
    Some(Written {
        day: day(&before)?,
        time: time_of_day(clock, afternoon)?,
        offset,
    })
}

fn zone_offset(zone: &str) -> Option<i32> {
    let digits = zone[1..].replace(':', "");
    let number = i32::from(digits.parse::<u16>().ok()?);
    let minutes = if digits.len() <= 2 {
        number * 60
    } else {
        number / 100 * 60 + number % 100
    };
    (minutes <= 18 * 60).then_some(if zone.starts_with('-') {
        -60 * minutes
    } else {
        60 * minutes
    })
}

fn time_of_day(clock: &str, afternoon: Option<bool>) -> Option<Time> {
    let (hour, rest) = clock.split_once(':')?;
    let hour = match (hour.parse::<u8>().ok()?, afternoon) {
        (hour, None) => hour,
        (hour @ 1..=12, Some(afternoon)) => hour % 12 + 12 * u8::from(afternoon),
        _ => return None,
    };
    format!("{hour:02}:{rest}").parse().ok()
}

/// The place among `names` of the one that `word` is, or is short for.
fn named(word: &str, names: &[&str]) -> Option<usize> {
    names
        .iter()
        .position(|name| word.len() >= 3 && name.starts_with(word))
}

fn day(text: &str) -> Option<Day> {
    let (mut numbers, mut month) = (Vec::new(), None);
    for word in text.split(|c: char| !c.is_alphanumeric()) {
        let digits = ["st", "nd", "rd", "th", "t"]
            .iter()
            .find_map(|end| word.strip_suffix(end))
            .unwrap_or(word);
        if let Ok(number) = digits.parse::<i16>() {
            numbers.push((number, digits.len()));
        } else if let Some(index) = named(word, &MONTHS) {
            month = Some(index as i16 + 1);
        } else if !["", "at", "of"].contains(&word) && named(word, &WEEKDAYS).is_none() {
            return None;
        }
    }
    let on = |year: i16, month: i16, day: i16| {
        let year = if year < 100 { year + 2000 } else { year };
        Date::new(year, month.try_into().ok()?, day.try_into().ok()?).ok()
    };
    match (month, &numbers[..]) {
        (None, []) if text.trim().is_empty() => Some(Day::Unstated),
        (Some(month), &[(year, 4), (day, _)] | &[(day, _), (year, 2 | 4)])
        | (None, &[(year, 4), (month, _), (day, _)]) => on(year, month, day).map(Day::Known),
        // No country puts the month first between dots.
        (None, &[(day, _), (month, _), (year, 2 | 4)]) if text.contains('.') => {
            on(year, month, day).map(Day::Known)
        }
        (None, &[(first, _), (second, _), (year, digits)])
            if digits == 4 || digits == 2 && text.contains('/') =>
        {
            let (day_first, month_first) = (on(year, second, first), on(year, first, second));
            day_first
                .or(month_first)
                .map(|_| Day::ByOrder(day_first, month_first))
        }
        _ => None,
    }
}
