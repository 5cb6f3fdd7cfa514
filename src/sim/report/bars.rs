//! The benchmark's scores as an SVG file that stands alone.

use html_escape::encode_text;

use super::PEERS_ARE_MODELS;
use crate::sim::benchmark::Scores;

const PANEL: usize = 420;
const MARGIN: usize = 16;
const LABELS: usize = 130;
const LONGEST_BAR: f64 = 220.0;
const LINE: usize = 16;
const TOP: usize = 76;

/// A panel for each model. Bars are on a log scale from 1, the best score that there can be.
pub fn bars(tables: &[Scores]) -> String {
    let (panels, bottoms): (String, Vec<_>) = tables
        .iter()
        .enumerate()
        .map(|(index, table)| panel(table, MARGIN + index * PANEL))
        .unzip();
    let width = (tables.len() * PANEL).max(480) + MARGIN;
    let height = bottoms.into_iter().max().unwrap_or(TOP);
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{height}\" viewBox=\"0 0 {width} {height}\" \
         role=\"img\" font-family=\"system-ui, sans-serif\" font-size=\"12\">\n\
         <title>The score of each policy on each trace</title>\n<style>\n{}\
         text {{ fill: var(--soft) }} .strong {{ fill: var(--ink); font-weight: 600 }} rect {{ fill: var(--color, var(--paper)) }}\n\
         </style>\n<rect width=\"100%\" height=\"100%\" rx=\"8\"/>\n\
         <text x=\"{MARGIN}\" y=\"26\" class=\"strong\" font-size=\"15\">Score, on a log scale from 1: shorter is better</text>\n\
         <text x=\"{MARGIN}\" y=\"44\">{PEERS_ARE_MODELS}</text>\n{panels}</svg>\n",
        include_str!("colors.css")
    )
}

/// Returns the panel, and where it ends.
fn panel(table: &Scores, left: usize) -> (String, usize) {
    let means = table.geometric_means();
    let traces = table
        .rows
        .iter()
        .map(|row| (row.trace.as_str(), &row.scores));
    let worst = table
        .rows
        .iter()
        .flat_map(|row| row.scores.iter().copied())
        .fold(2.0, f64::max);
    let (mut svg, mut y) = (String::new(), TOP);
    for (name, scores) in std::iter::once(("geometric mean", &means)).chain(traces) {
        let name: String = name.chars().take(45).collect();
        svg += &format!(
            "<text x=\"{left}\" y=\"{y}\" class=\"strong\">{}: {}</text>\n",
            table.model.name(),
            encode_text(&name)
        );
        let best = scores.iter().copied().fold(f64::INFINITY, f64::min);
        for (policy, &score) in table.policies.iter().zip(scores) {
            y += LINE;
            let (x, length) = (
                left + LABELS,
                (LONGEST_BAR * score.ln() / worst.ln()).max(1.0),
            );
            let color = if policy.starts_with("muster") {
                policy
            } else {
                "load"
            };
            let class = if score == best {
                " class=\"strong\""
            } else {
                ""
            };
            svg += &format!(
                "<text x=\"{}\" y=\"{y}\" text-anchor=\"end\">{policy}</text>\
                 <rect class=\"{color}\" x=\"{x}\" y=\"{}\" width=\"{length:.1}\" height=\"12\" rx=\"2\"/>\
                 <text x=\"{:.1}\" y=\"{y}\"{class}>{score:.2}</text>\n",
                x - 8,
                y - 10,
                x as f64 + length + 6.0
            );
        }
        y += 2 * LINE;
    }
    (svg, y - LINE)
}
