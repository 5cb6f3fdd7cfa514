//! The cells of the columns that matter, kept whole, as one value may tell how to read the others.

use std::fmt::Display;
use std::time::Duration;

use super::fault::{Fault, MAX_TASKS, Result};
use super::sheet::{Sheet, is_comment, is_value};
use crate::text;

pub struct Layout {
    pub time: Pick,
    pub length: Length,
    pub count: Option<Pick>,
}

/// Where the durations come from.
pub enum Length {
    Stated(Duration),
    Column(Pick),
    Between(Pick, Pick),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Pick {
    pub index: usize,
    /// A column with the time of day, if `index` has only the date.
    pub clock: Option<usize>,
}

impl Pick {
    pub fn of(index: usize) -> Self {
        Self { index, clock: None }
    }
}

pub struct Column {
    pub name: String,
    pick: Pick,
    /// All cells end to end, which takes far less memory than a string for each.
    text: String,
    /// For each row, where its cell ends in `text`, and where the row is in the file.
    rows: Vec<(u32, u32)>,
}

impl Column {
    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn cell(&self, row: usize) -> &str {
        let start = row.checked_sub(1).map_or(0, |before| self.rows[before].0);
        &self.text[start as usize..self.rows[row].0 as usize]
    }

    pub fn cells(&self) -> impl Iterator<Item = &str> {
        (0..self.len()).map(|row| self.cell(row))
    }

    /// Names the line, the value and the column, and then the `problem`.
    pub fn fault(&self, row: usize, problem: impl Display) -> Fault {
        let message = match self.cell(row) {
            "" => format!("`{}` is empty; fill it in, or remove the row", self.name),
            cell => format!("`{}` in `{}` {problem}", text::excerpt(cell), self.name),
        };
        Fault::new(self.rows[row].1 as usize, message)
    }

    /// Reads each cell with `read`, which is given its row too.
    pub fn read<T>(
        &self,
        mut read: impl FnMut(usize, &str) -> std::result::Result<T, String>,
    ) -> Result<Vec<T>> {
        let mut values = Vec::with_capacity(self.len());
        for (row, cell) in self.cells().enumerate() {
            values.push(read(row, cell).map_err(|problem| self.fault(row, problem))?);
        }
        Ok(values)
    }
}

pub struct Cells(Vec<Column>);

impl Cells {
    pub fn gather(sheet: &Sheet, layout: &Layout) -> Result<Self> {
        let mut picks = vec![layout.time];
        match layout.length {
            Length::Stated(_) => {}
            Length::Column(pick) => picks.push(pick),
            Length::Between(start, end) => picks.extend([start, end]),
        }
        picks.extend(layout.count);
        picks.dedup();
        let column = |pick: Pick| Column {
            name: text::excerpt(&sheet.names[pick.index]),
            pick,
            text: String::new(),
            rows: Vec::new(),
        };
        let mut columns: Vec<_> = picks.into_iter().map(column).collect();

        sheet.rows(|offset, row| {
            let cell = |index: usize| row.get(index).copied().unwrap_or_default();
            let is_remark = is_comment(cell(0))
                || ["total", "totals", "sum"]
                    .iter()
                    .any(|word| cell(0).eq_ignore_ascii_case(word));
            if is_remark && !is_value(cell(layout.time.index)) {
                return Ok(true);
            }
            if columns[0].len() == MAX_TASKS {
                return Err(Fault::new(
                    offset,
                    "is past the limit of 50 million rows; use a part of the trace",
                ));
            }
            for column in &mut columns {
                column.text += cell(column.pick.index);
                if let Some(clock) = column.pick.clock {
                    column.text.extend([" ", cell(clock)]);
                }
                // The bound on a file's size keeps both within 32 bits.
                column.rows.push((column.text.len() as u32, offset as u32));
            }
            Ok(true)
        })?;
        if columns[0].rows.is_empty() {
            return Err(Fault::new(
                sheet.start,
                "has no rows under this header; add one for each task",
            ));
        }
        Ok(Self(columns))
    }

    pub fn all(&self) -> impl Iterator<Item = &str> {
        self.0.iter().flat_map(Column::cells)
    }

    /// `pick` is one of the layout's.
    pub fn column(&self, pick: &Pick) -> &Column {
        self.0
            .iter()
            .find(|column| column.pick == *pick)
            .unwrap_or(&self.0[0])
    }
}
