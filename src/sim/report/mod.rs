//! Results for people: a table for the terminal, and a page that needs no other file.

mod bars;
mod chart;
mod figures;
mod page;

use std::time::Duration;

pub use self::bars::bars;
pub use self::figures::{counted, dollars, number, percent, seconds, span};
pub use self::page::benchmark_page;
use super::{Price, Results};

pub const PEERS_ARE_MODELS: &str =
    "The peers are models of published rules, not the products themselves.";

const HEADINGS: [&str; 11] = [
    "policy",
    "score",
    "late",
    "killed",
    "wait p50",
    "wait p95",
    "wait max",
    "peak workers",
    "worker-seconds",
    "cost",
    "money",
];

pub struct Run {
    pub policy: &'static str,
    pub is_peer: bool,
    pub results: Results,
}

impl Run {
    fn label(&self) -> String {
        format!(
            "{}{}",
            self.policy,
            if self.is_peer { " (model)" } else { "" }
        )
    }

    fn cells(&self, price: Price) -> [String; HEADINGS.len()] {
        let results = &self.results;
        [
            self.label(),
            format!("{:.2}", results.score),
            percent(results.late),
            number(results.killed as f64),
            seconds(results.wait_p50),
            seconds(results.wait_p95),
            seconds(results.wait_max),
            number(results.peak_workers.into()),
            number(results.worker_seconds.round()),
            format!("{:.2}", results.cost),
            dollars(price.of(results)),
        ]
    }
}

pub struct Report<'a> {
    pub title: &'a str,
    /// Lines that say what was simulated.
    pub about: Vec<String>,
    /// The chosen policy comes first.
    pub runs: &'a [Run],
    pub late_after: Duration,
    pub price: Price,
    /// For each expectation, whether it is met, and a sentence that says so.
    pub verdicts: Vec<(bool, String)>,
}

impl Report<'_> {
    pub fn text(&self) -> String {
        let mut rows = vec![HEADINGS.map(String::from)];
        rows.extend(self.runs.iter().map(|run| run.cells(self.price)));
        let width = |column: usize| {
            rows.iter()
                .map(|row| row[column].chars().count())
                .max()
                .unwrap_or(0)
        };
        let table = rows.iter().map(|row| {
            let cells = row.iter().enumerate().map(|(column, cell)| match column {
                0 => format!("{cell:<0$}", width(column)),
                _ => format!("  {cell:>0$}", width(column)),
            });
            cells.collect()
        });
        let outcomes = self
            .outcomes()
            .into_iter()
            .map(|(_, sentence)| sentence)
            .collect();
        let parts: [Vec<String>; 4] = [self.about.clone(), table.collect(), self.notes(), outcomes];
        let parts = parts
            .iter()
            .filter(|lines| !lines.is_empty())
            .map(|lines| lines.join("\n"));
        parts.collect::<Vec<_>>().join("\n\n")
    }

    /// Runs that were given up, and then the verdicts.
    fn outcomes(&self) -> Vec<(bool, String)> {
        let given_up = self
            .runs
            .iter()
            .filter(|run| run.results.unfinished > 0)
            .map(|run| {
                let tasks = counted(run.results.unfinished as f64, "task");
                (
                    false,
                    format!(
                        "{} left {tasks} undone, and its run was given up.",
                        run.label()
                    ),
                )
            });
        given_up.chain(self.verdicts.iter().cloned()).collect()
    }

    fn notes(&self) -> Vec<String> {
        let mut notes = vec![
            format!(
                "Late is a wait of over {}. Cost is worker-seconds as a multiple of the fewest that could do the work.",
                seconds(self.late_after.as_secs_f64())
            ),
            "Score is cost, plus 10% for each 1% of tasks late or killed. Lower is better.".into(),
            self.price.caveat(),
        ];
        notes.extend(
            self.runs
                .iter()
                .any(|run| run.is_peer)
                .then(|| PEERS_ARE_MODELS.into()),
        );
        notes
    }
}
