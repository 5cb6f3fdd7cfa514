//! Reads a trace file into tasks. A value that could be read in two ways is refused, not guessed.
//!
//! `sheet` splits the file into rows, `layout` chooses the columns, and `columns` gathers their cells.
//! `times` and `counts` then turn those into tasks.

mod columns;
mod counts;
mod dates;
mod fault;
mod format;
mod layout;
mod names;
mod numbers;
mod sheet;
mod times;

use std::panic::resume_unwind;
use std::path::Path;
use std::time::Duration;

use self::columns::{Cells, Length};
pub use self::fault::LONGEST_TASK;
use self::fault::{Fault, Result};
pub use self::format::Format;
use self::numbers::Numbers;
use self::sheet::Sheet;
use super::{Task, report};
use crate::reader::ConfigError;
use crate::text;

const MAX_FILE_BYTES: u64 = 1 << 30;

pub struct Trace {
    pub name: String,
    /// How the file was understood, so that a wrong reading is seen.
    pub read_as: String,
    /// In order of arrival.
    pub tasks: Vec<Task>,
}

impl Trace {
    pub fn span(&self) -> f64 {
        self.tasks.last().map_or(0.0, |task| task.at)
    }
}

/// `task_time` replaces any durations in the file. `seed` places the tasks of a count in its period.
pub fn load(
    path: &Path,
    format: &Format,
    task_time: Option<Duration>,
    seed: u64,
) -> std::result::Result<Trace, ConfigError> {
    let error = |line, message| ConfigError {
        file: path.display().to_string(),
        line,
        key: None,
        message,
    };
    let text = read_text(path).map_err(|message| error(None, message))?;
    let (tasks, read_as) = parse(&text, format, task_time, seed).map_err(|fault| {
        error(
            fault.offset.map(|offset| text::line_of(&text, offset)),
            fault.message,
        )
    })?;
    let name = text::excerpt(&path.file_name().unwrap_or_default().to_string_lossy());
    Ok(Trace {
        name,
        read_as,
        tasks,
    })
}

fn read_text(path: &Path) -> std::result::Result<String, String> {
    let bytes = text::read_bounded(path, MAX_FILE_BYTES)
        .map_err(|error| format!("cannot be read: {error}"))?;
    let fix = match bytes[..] {
        [0x1f, 0x8b, ..] | [0x28, 0xb5, 0x2f, 0xfd, ..] => "is compressed; unpack it first",
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            "is a workbook or an archive; save the sheet as CSV"
        }
        [b'P', b'A', b'R', b'1', ..] => "is Parquet; export it as CSV",
        _ => match text::decode(&bytes) {
            (text, None) if !text.contains('\0') => return Ok(text),
            // Not UTF-8. Any 8-bit encoding will do, since digits and `µ` are the same in nearly all.
            (_, Some(_)) if !bytes.contains(&0) => {
                let unmarked = bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&bytes);
                return Ok(text::decode(encoding_rs::WINDOWS_1252.decode(unmarked).0.as_bytes()).0);
            }
            _ => "is not text; save it as CSV, TSV or JSON Lines, in UTF-8",
        },
    };
    Err(fix.into())
}

fn parse(
    text: &str,
    format: &Format,
    task_time: Option<Duration>,
    seed: u64,
) -> Result<(Vec<Task>, String)> {
    let sheet = Sheet::open(text)?;
    let layout = layout::choose(&sheet, format, task_time)?;
    let cells = Cells::gather(&sheet, &layout)?;
    let numbers = Numbers::of(cells.all(), format.decimal, sheet.favours_points);
    let time = cells.column(&layout.time);
    let durations = || match &layout.length {
        Length::Stated(span) => Ok((
            vec![span.as_secs_f64(); time.len()],
            format!("each task {}", humantime::format_duration(*span)),
        )),
        Length::Column(pick) => times::durations(
            cells.column(pick),
            layout.count.as_ref().map(|count| cells.column(count)),
            &numbers,
            format,
        ),
        Length::Between(start, end) => {
            times::between(cells.column(start), cells.column(end), &numbers, format)
        }
    };
    let (arrivals, durations) = std::thread::scope(|scope| {
        let durations = scope.spawn(durations);
        (times::arrivals(time, &numbers, format), durations.join())
    });
    let arrivals = arrivals?;
    let (durations, durations_from) = durations.unwrap_or_else(|panic| resume_unwind(panic))?;
    let rows = arrivals.seconds.iter().zip(durations);
    let mut tasks: Vec<_> = rows.map(|(&at, duration)| Task { at, duration }).collect();
    let mut read_as = format!("{}, {durations_from}", arrivals.read_as);
    if let Some(pick) = &layout.count {
        let period;
        (tasks, period) =
            counts::spread(&tasks, cells.column(pick), &numbers, format.period, seed)?;
        read_as += &format!(
            ", `{}` tasks in each {}",
            cells.column(pick).name,
            report::span(period)
        );
    } else if format.period.is_some() {
        return Err(Fault::new(
            None,
            "has no column of counts for --period; name it with --count-column",
        ));
    }

    tasks.sort_by(|a, b| a.at.total_cmp(&b.at));
    if arrivals.by_calendar {
        let first = tasks.first().map_or(0.0, |task| task.at);
        tasks.iter_mut().for_each(|task| task.at -= first);
    }
    if !tasks.iter().any(|task| task.duration > 0.0) {
        return Err(Fault::new(
            None,
            "has no task that takes any time; check its counts and durations, or give --task-time",
        ));
    }
    Ok((tasks, read_as))
}
