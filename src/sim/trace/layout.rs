//! Which column holds what, told from the header's words.

use std::time::Duration;

use super::columns::{Layout, Length, Pick};
use super::sheet::Sheet;
use super::{Fault, Format, Result, numbers, times};
use crate::text;

const DURATION: &str = "duration durations dur elapsed runtime latency took tasktime exectime";
/// Each of these makes a duration of `time` or a unit, as in `run_time` or `exec_ms`.
const WORK: &str =
    "exec execution run running service processing process task work busy response taken compute";
const ARRIVAL: &str = "arrival arrived arrive enqueued enqueue queued created creation submitted submit received sent published";
const START: &str = "start started begin began starttime processed";
const END: &str = "end ended finish finished completed completion done stop stopped endtime";
const MOMENT: &str = "time times timestamp ts at date datetime epoch unix offset when";
/// Such a column is neither a task's arrival nor its work.
const OTHER: &str = "wait waiting delay timeout zone id updated modified expires deadline by";
const COUNT: &str = "count counts cnt n tasks jobs requests invocations messages events arrivals calls executions rps qps";
const BESIDE_COUNT: &str =
    "task job request invocation message event arrival call num number of total per a new enqueued";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Role {
    Arrival,
    Moment,
    Start,
    End,
    Duration,
    Count,
    /// The name is only a unit, such as `minute`.
    Unit,
    Other,
    Unknown,
}

/// `enqueuedAt (ms)` is `enqueued`, `at` and `ms`.
pub fn words(name: &str) -> Vec<String> {
    let mut spaced = String::new();
    let mut after_lower = false;
    for c in name.chars().take(200) {
        if after_lower && c.is_uppercase() {
            spaced.push(' ');
        }
        after_lower = c.is_lowercase();
        spaced.push(if c.is_alphanumeric() { c } else { ' ' });
    }
    spaced.split_whitespace().map(str::to_lowercase).collect()
}

/// The unit in a column's name, in seconds.
pub fn unit_of(name: &str) -> Option<f64> {
    words(name)
        .iter()
        .rev()
        .find_map(|word| numbers::unit(word))
}

fn role(name: &str) -> Role {
    let words = words(name);
    let is_in = |list: &str, word: &str| list.split(' ').any(|listed| listed == word);
    let has = |list: &str| words.iter().any(|word| is_in(list, word));
    let only = |list: &str| {
        words
            .iter()
            .all(|word| is_in(list, word) || numbers::unit(word).is_some())
    };
    let has_unit = unit_of(name).is_some();
    // `created` and `job_created_at` are times, and `bytes_sent` is not.
    let is_time = |list: &str| has(list) && (has(MOMENT) || has("on utc") || only(list));
    if has(OTHER) {
        Role::Other
    } else if has(DURATION) {
        Role::Duration
    } else if has(COUNT) && only(&format!("{COUNT} {BESIDE_COUNT}")) {
        Role::Count
    } else if is_time(ARRIVAL) {
        Role::Arrival
    } else if is_time(START) {
        Role::Start
    } else if is_time(END) {
        Role::End
    } else if has(WORK) && (has("time") || has_unit) {
        Role::Duration
    } else if has(MOMENT) || words == ["t"] {
        Role::Moment
    } else if has_unit && only("") {
        Role::Unit
    } else {
        Role::Unknown
    }
}

pub fn names_a_time(name: &str) -> bool {
    words(name).len() <= 4
        && matches!(
            role(name),
            Role::Arrival | Role::Moment | Role::Start | Role::Unit
        )
}

struct Chooser<'a> {
    sheet: &'a Sheet<'a>,
    /// `None` once a column has been given a job.
    roles: Vec<Option<Role>>,
}

pub fn choose(sheet: &Sheet, format: &Format, task_time: Option<Duration>) -> Result<Layout> {
    let roles = sheet.names.iter().map(|name| Some(role(name))).collect();
    let mut chooser = Chooser { sheet, roles };
    let starts = chooser.with(&[Role::Start]);
    let no_counts = format.count_column.as_deref() == Some("none");
    let time = chooser.named(format.time_column.as_deref(), "--time-column")?;
    let duration = chooser.named(format.duration_column.as_deref(), "--duration-column")?;
    let mut count = chooser.named(
        format.count_column.as_deref().filter(|_| !no_counts),
        "--count-column",
    )?;

    let time = time.map_or_else(|| chooser.time(), |index| Ok(Pick::of(index)))?;
    if count.is_none() && !no_counts {
        count = chooser.only(&[Role::Count], "the counts", "--count-column")?;
    }
    let lone = match (duration, count) {
        (None, None) => chooser.lone_duration(no_counts)?,
        _ => None,
    };
    let length = match (task_time, duration.or(lone)) {
        (Some(span), _) => Length::Stated(span),
        (None, Some(index)) => Length::Column(Pick::of(index)),
        (None, None) => chooser.length(&starts)?,
    };
    Ok(Layout {
        time,
        length,
        count: count.map(Pick::of),
    })
}

impl Chooser<'_> {
    fn fault(&self, message: String) -> Fault {
        Fault::new(self.sheet.start, message)
    }

    fn list(&self, columns: impl IntoIterator<Item = usize>, joint: &str) -> String {
        let names = columns
            .into_iter()
            .take(20)
            .map(|index| format!("`{}`", text::excerpt(&self.sheet.names[index])));
        names.collect::<Vec<_>>().join(joint)
    }

    fn all(&self) -> String {
        self.list(0..self.roles.len(), ", ")
    }

    fn with(&self, roles: &[Role]) -> Vec<usize> {
        (0..self.roles.len())
            .filter(|&index| self.roles[index].is_some_and(|role| roles.contains(&role)))
            .collect()
    }

    fn sample(&self, column: usize) -> impl Iterator<Item = &str> {
        self.sheet
            .sample
            .iter()
            .filter_map(move |row| row.get(column))
            .map(String::as_str)
            .filter(|cell| !cell.is_empty())
    }

    /// The column that a flag names.
    fn named(&mut self, wanted: Option<&str>, flag: &str) -> Result<Option<usize>> {
        let Some(wanted) = wanted else {
            return Ok(None);
        };
        let names = &self.sheet.names;
        let matching = |same: &dyn Fn(&str) -> bool| {
            (0..names.len())
                .filter(|&index| same(&names[index]))
                .collect::<Vec<_>>()
        };
        let mut found = matching(&|name| name == wanted);
        if found.is_empty() {
            found = matching(&|name| words(name).concat() == words(wanted).concat());
        }
        let numbered = wanted
            .parse()
            .ok()
            .filter(|number| (1..=names.len()).contains(number));
        let problem = match (&found[..], numbered.map(|number: usize| number - 1)) {
            (&[index], _) | ([], Some(index)) => match self.roles[index].take() {
                Some(_) => return Ok(Some(index)),
                None => "is named by another flag too; give each its own column".into(),
            },
            ([], None) => format!("is not a column; use one of {}, or its number", self.all()),
            _ => "names several columns; give the number of one, counted from 1".into(),
        };
        Err(self.fault(format!("{flag} `{}` {problem}", text::excerpt(wanted))))
    }

    /// The one column that has any of `roles`.
    fn only(&mut self, roles: &[Role], what: &str, flag: &str) -> Result<Option<usize>> {
        match self.with(roles)[..] {
            [] => Ok(None),
            [index] => Ok(self.roles[index].take().map(|_| index)),
            ref several => Err(self.fault(format!(
                "{what} could be {}; choose with {flag}",
                self.list(several.iter().copied(), " or ")
            ))),
        }
    }

    fn time(&mut self) -> Result<Pick> {
        let called = |word: &str| {
            self.with(&[Role::Moment])
                .into_iter()
                .find(|&index| words(&self.sheet.names[index]) == [word])
        };
        if let (Some(date), Some(clock), 2) = (
            called("date"),
            called("time"),
            self.with(&[Role::Arrival, Role::Moment]).len(),
        ) && self.sample(date).all(|cell| !cell.contains(':'))
            && self.sample(clock).all(|cell| cell.contains(':'))
        {
            return Ok(Pick {
                index: date,
                clock: Some(clock),
            });
        }
        // A task starts after it has waited, so an arrival is better than a start.
        let first: &[_] = if self.with(&[Role::Arrival]).is_empty() {
            &[Role::Moment, Role::Start]
        } else {
            &[Role::Arrival, Role::Moment]
        };
        for roles in [first, &[Role::Unit]] {
            if let Some(index) = self.only(roles, "the arrival times", "--time-column")? {
                return Ok(Pick::of(index));
            }
        }
        if !self.sheet.has_header && self.roles.len() <= 2 && self.roles[0].take().is_some() {
            return Ok(Pick::of(0));
        }
        let problem = if self.sheet.has_header {
            "no column is named as a time"
        } else {
            "there is no header"
        };
        Err(self.fault(format!(
            "{problem}; choose the arrival times from {} with --time-column",
            self.all()
        )))
    }

    /// Judges the only column beside the times, if its name says nothing and it holds numbers.
    fn lone_duration(&self, no_counts: bool) -> Result<Option<usize>> {
        let (2, &[index]) = (self.roles.len(), &self.with(&[Role::Unknown])[..]) else {
            return Ok(None);
        };
        let Some(example) = self
            .sample(index)
            .next()
            .filter(|cell| times::is_value(cell))
        else {
            return Ok(None);
        };
        if no_counts
            || !self
                .sample(index)
                .all(|cell| cell.bytes().all(|byte| byte.is_ascii_digit()))
        {
            return Ok((!self.sheet.has_header).then_some(index));
        }
        Err(self.fault(format!(
            "`{}` in {} could be a duration or a count of tasks; give --duration-column {2}, --count-column {2} or --count-column none",
            text::excerpt(example),
            self.list([index], ""),
            index + 1
        )))
    }

    fn length(&mut self, starts: &[usize]) -> Result<Length> {
        if let Some(index) = self.only(&[Role::Duration], "the durations", "--duration-column")? {
            return Ok(Length::Column(Pick::of(index)));
        }
        match (starts, &self.with(&[Role::End])[..], &self.with(&[Role::Unit])[..]) {
            (&[start], &[end], _) => Ok(Length::Between(Pick::of(start), Pick::of(end))),
            (_, _, &[index]) if unit_of(&self.sheet.names[index]) <= Some(1.0) => Ok(Length::Column(Pick::of(index))),
            _ => Err(self.fault(format!(
                "there are no durations; give one for all tasks, such as --task-time 2s, or choose from {} with --duration-column",
                self.all()
            ))),
        }
    }
}
