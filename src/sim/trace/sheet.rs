//! A file as rows of cells, whether it is delimited text or JSON.

use std::collections::BTreeMap;

use jiff::SignedDuration;
use serde_json::value::RawValue;
use smallvec::SmallVec;

use super::fault::{Fault, Result};
use super::names::{names_a_time, unit_of, words};
use super::{dates, numbers};

/// Enough to get past any title and to see what the columns hold.
const SAMPLE_ROWS: usize = 200;
const MAX_COLUMNS: usize = 10_000;
const MAX_JSON_DEPTH: usize = 3;

pub struct Sheet<'a> {
    text: &'a str,
    /// `None` for JSON.
    delimiter: Option<u8>,
    /// Where the header is, or else the first row.
    pub start: usize,
    /// Where the rows of data begin.
    data_start: usize,
    /// Without a header, the columns' numbers.
    pub names: Vec<String>,
    pub has_header: bool,
    /// The first rows of data.
    pub sample: Vec<Vec<String>>,
    /// The format is one in which `1.234` is a fraction unless the file shows otherwise.
    pub favours_points: bool,
}

/// A cell without the padding, quotes and invisible marks that spreadsheets leave.
fn clean(cell: &str) -> &str {
    if let [b'0'..=b'9', .., b'0'..=b'9'] = cell.as_bytes() {
        return cell;
    }
    let cell = cell.trim_matches(|c: char| {
        c.is_whitespace()
            || matches!(
                c,
                '"' | '\'' | '\u{feff}' | '\u{200b}'..='\u{200f}' | '\u{1a}'
            )
    });
    cell.strip_prefix("=\"").unwrap_or(cell)
}

/// An empty row, or a rule such as `---+---`.
fn is_blank(row: &[&str]) -> bool {
    row.iter().all(|cell| {
        cell.is_empty() || cell.len() > 2 && cell.bytes().all(|byte| b"-+=:|".contains(&byte))
    })
}

/// Whether a row that begins with `cell` is a remark. `#DIV/0!` and `#N/A` are values gone wrong.
pub fn is_comment(cell: &str) -> bool {
    let is_error = cell.ends_with(['!', '?', '#']) || cell == "#N/A";
    cell == "#" || cell.starts_with("# ") || cell.starts_with('#') && !is_error
}

/// A row under a header that gives only units, such as `-,ms`.
fn is_units(row: &[String]) -> bool {
    row.iter()
        .flat_map(|cell| words(cell))
        .all(|word| word == "utc" || numbers::unit(&word).is_some())
}

/// Whether a cell is data, and not a name or a title.
pub fn is_value(cell: &str) -> bool {
    cell.contains(|c: char| c.is_ascii_digit())
        && (numbers::is_number(numbers::split_unit(cell).0)
            || dates::parse(cell).is_some()
            || cell.parse::<SignedDuration>().is_ok())
}

fn has_value(row: &[String]) -> bool {
    row.iter().any(|cell| is_value(cell))
}

fn width(row: &[impl AsRef<str>]) -> usize {
    row.iter()
        .rposition(|cell| !cell.as_ref().is_empty())
        .map_or(0, |last| last + 1)
}

/// Visits each record that is not blank, with its offset, for as long as `visit` returns true.
fn records(
    text: &str,
    delimiter: u8,
    mut visit: impl FnMut(usize, &[&str]) -> Result<bool>,
) -> Result<()> {
    let mut reader = csv::ReaderBuilder::new()
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true)
        .from_reader(text.as_bytes());
    let (mut record, mut offset) = (csv::StringRecord::new(), 0);
    while reader
        .read_record(&mut record)
        .map_err(|error| Fault::new(offset, error.to_string()))?
    {
        offset = record
            .position()
            .map_or(0, |position| position.byte() as usize);
        offset += text.as_bytes()[offset..]
            .iter()
            .take_while(|&&byte| byte == b'\n')
            .count();
        if record.len() > MAX_COLUMNS {
            return Err(Fault::new(
                offset,
                format!("has over {MAX_COLUMNS} columns; give a row to each task or period"),
            ));
        }
        let mut row: SmallVec<[_; 16]> = record.iter().map(clean).collect();
        if delimiter == b' ' {
            row.retain(|cell| !cell.is_empty());
        }
        // An open quote takes in the rest of the file as one cell.
        if reader.position().byte() as usize == text.len()
            && row.last().is_some_and(|cell| cell.contains('\n'))
            && text.as_bytes()[offset..]
                .iter()
                .filter(|&&byte| byte == b'"')
                .count()
                % 2
                == 1
        {
            return Err(Fault::new(
                offset,
                "has a quote that is never closed; close or remove it",
            ));
        }
        if !is_blank(&row) && !visit(offset, &row)? {
            break;
        }
    }
    Ok(())
}

fn first_records(text: &str, delimiter: u8) -> Result<Vec<(usize, Vec<String>)>> {
    let mut rows = Vec::new();
    records(text, delimiter, |offset, row| {
        rows.push((offset, row.iter().map(|&cell| cell.to_owned()).collect()));
        Ok(rows.len() < SAMPLE_ROWS)
    })?;
    Ok(rows)
}

/// The first delimiter that splits most rows into cells with a time or a number among them. A comma may be
/// a decimal mark, so it is tried after the tab, `;` and `|`.
fn delimiter_of(text: &str) -> u8 {
    let score = |delimiter: u8, least_width: usize| {
        let rows = first_records(text, delimiter).unwrap_or_default();
        rows.iter()
            .filter(|(_, row)| row.len() >= least_width && row[0] != "#" && has_value(row))
            .count()
    };
    // No text has the byte 0x1f, so splitting on it tries the file as one column.
    let choices = [
        (b'\t', 2),
        (b';', 2),
        (b'|', 2),
        (b',', 2),
        (0x1f, 1),
        (b' ', 2),
    ];
    let scores = choices.map(|(delimiter, least_width)| (score(delimiter, least_width), delimiter));
    let best = scores.iter().map(|&(score, _)| score).max().unwrap_or(0);
    scores
        .into_iter()
        .find(|(score, _)| 2 * score > best)
        .map_or(b',', |(_, delimiter)| delimiter)
}

/// Visits each object of JSON Lines or of one array, with nested keys joined by dots.
fn objects<'a>(
    text: &'a str,
    start: usize,
    mut visit: impl FnMut(usize, &[(String, &'a str)]) -> Result<bool>,
) -> Result<()> {
    let body = &text[start..];
    let broken = |error: serde_json::Error| {
        let lines = body
            .split_inclusive('\n')
            .take(error.line().saturating_sub(1));
        let why = error.to_string();
        let why = why.split(" at line").next().unwrap_or_default();
        Fault::new(
            start + lines.map(str::len).sum::<usize>(),
            format!("is not valid JSON ({why}); write one object a line"),
        )
    };
    let mut fields = Vec::new();
    for value in serde_json::Deserializer::from_str(body).into_iter::<&RawValue>() {
        let value = value.map_err(broken)?;
        let items = if value.get().starts_with('[') {
            serde_json::from_str(value.get()).map_err(broken)?
        } else {
            vec![value]
        };
        for item in items {
            let offset = item.get().as_ptr().addr() - text.as_ptr().addr();
            fields.clear();
            flatten(item, "", MAX_JSON_DEPTH, &mut fields).map_err(|_| {
                Fault::new(
                    offset,
                    "is not a JSON object; write each task as {\"at\": 1.5, \"duration\": 2}",
                )
            })?;
            if !visit(offset, &fields)? {
                return Ok(());
            }
        }
    }
    Ok(())
}

fn flatten<'a>(
    object: &'a RawValue,
    prefix: &str,
    depth: usize,
    fields: &mut Vec<(String, &'a str)>,
) -> serde_json::Result<()> {
    for (mut key, value) in serde_json::from_str::<BTreeMap<String, &RawValue>>(object.get())? {
        key.insert_str(0, prefix);
        match value.get() {
            nested if nested.starts_with('{') && depth > 1 => {
                flatten(value, &(key + "."), depth - 1, fields)?
            }
            "null" => fields.push((key, "")),
            written => fields.push((key, written)),
        }
    }
    Ok(())
}

impl<'a> Sheet<'a> {
    pub fn open(text: &'a str) -> Result<Self> {
        // What was pasted from a page may stand between fences, and what DOS wrote ends in Ctrl-Z.
        let text =
            text.trim_end_matches(|c: char| c.is_whitespace() || matches!(c, '`' | '\u{1a}'));
        let is_remark = |line: &&str| {
            line.trim().is_empty() || ["#", "//", "```"].iter().any(|mark| line.starts_with(mark))
        };
        let start = text
            .split_inclusive('\n')
            .take_while(is_remark)
            .map(str::len)
            .sum();
        let opening = text[start..].trim_start();
        let is_json = opening
            .strip_prefix('[')
            .unwrap_or(opening)
            .trim_start()
            .starts_with('{');
        if is_json {
            Self::json(text, start)
        } else {
            Self::delimited(text)
        }
    }

    fn json(text: &'a str, start: usize) -> Result<Self> {
        let (mut names, mut seen) = (Vec::new(), 0);
        objects(text, start, |_, fields| {
            for (key, _) in fields.iter().take(MAX_COLUMNS) {
                if names.len() < MAX_COLUMNS && !names.contains(key) {
                    names.push(key.clone());
                }
            }
            seen += 1;
            Ok(seen < SAMPLE_ROWS)
        })?;

        let mut sheet = Self {
            text,
            delimiter: None,
            start,
            data_start: start,
            names,
            has_header: true,
            sample: Vec::new(),
            favours_points: true,
        };
        let mut sample = Vec::new();
        sheet.rows(|_, row| {
            sample.push(row.iter().map(|&cell| cell.to_owned()).collect());
            Ok(sample.len() < SAMPLE_ROWS)
        })?;
        sheet.sample = sample;
        Ok(sheet)
    }

    fn delimited(text: &'a str) -> Result<Self> {
        let delimiter = delimiter_of(text);
        let mut rows = first_records(text, delimiter)?;
        let names_time = |row: &[String]| row.iter().any(|name| names_a_time(name));
        rows.retain(|(_, row)| !is_comment(&row[0]) || has_value(row) || names_time(row));
        let under_header = (1..rows.len())
            .take_while(|&index| !is_value(&rows[index - 1].1[0]))
            .find(|&index| {
                let (above, row) = (&rows[index - 1].1, &rows[index].1);
                !has_value(above)
                    && names_time(above)
                    && width(above) >= width(row)
                    && is_units(row)
            });
        if let Some(index) = under_header {
            let (_, units) = rows.remove(index);
            for (name, unit) in rows[index - 1].1.iter_mut().zip(units) {
                name.extend(unit_of(&unit).map(|_| format!(" {unit}")));
            }
        }

        // A header is the row of words just above the data. Anything above it is a title.
        let above_data = rows
            .iter()
            .take_while(|(_, row)| !is_value(&row[0]))
            .count();
        let is_header = |&index: &usize| {
            let (row, next) = (&rows[index].1, rows.get(index + 1));
            !has_value(row)
                && next.is_some_and(|(_, next)| has_value(next) && width(row) >= width(next).min(2))
        };
        let headers: Vec<_> = (0..above_data).filter(is_header).collect();
        let named = || {
            (0..above_data).find(|&index| {
                width(&rows[index].1) > 1
                    && !has_value(&rows[index].1)
                    && names_time(&rows[index].1)
            })
        };
        let header = headers
            .iter()
            .copied()
            .find(|&index| names_time(&rows[index].1))
            .or_else(named)
            .or(headers.first().copied());
        let Some(first) = header.or_else(|| rows.iter().position(|(_, row)| has_value(row))) else {
            return Err(Fault::new(
                rows.last().map(|&(offset, _)| offset),
                "has no rows with a time; write a header such as `at,duration`, and then a row for each task",
            ));
        };
        let start = rows[first].0;
        let data_start = rows
            .get(first + usize::from(header.is_some()))
            .map_or(text.len(), |&(offset, _)| offset);
        let mut sample: Vec<_> = rows.into_iter().skip(first).map(|(_, row)| row).collect();
        let names = match header {
            Some(_) => sample.remove(0),
            None => (1..=width(&sample[0]))
                .map(|number| format!("column {number}"))
                .collect(),
        };
        Ok(Self {
            text,
            delimiter: Some(delimiter),
            start,
            data_start,
            names,
            has_header: header.is_some(),
            sample,
            favours_points: delimiter == b',',
        })
    }

    /// Visits each row of data, with its offset, for as long as `visit` returns true.
    pub fn rows(&self, mut visit: impl FnMut(usize, &[&str]) -> Result<bool>) -> Result<()> {
        let Some(delimiter) = self.delimiter else {
            return objects(self.text, self.start, |offset, fields| {
                let cell = |name: &String| {
                    fields
                        .iter()
                        .find(|(key, _)| key == name)
                        .map_or("", |&(_, value)| clean(value))
                };
                visit(offset, &self.names.iter().map(cell).collect::<Vec<_>>())
            });
        };
        records(self.text, delimiter, |offset, row| {
            // Files that were joined repeat their header.
            if offset < self.data_start || self.has_header && row == self.names {
                return Ok(true);
            }
            if width(row) > self.names.len() && !is_comment(row[0]) {
                return Err(Fault::new(
                    offset,
                    format!(
                        "has {} cells where the first row has {}; put quotes around any value that holds the delimiter",
                        width(row),
                        self.names.len()
                    ),
                ));
            }
            visit(offset, row)
        })
    }
}
