//! A chart over time. Only its lines stretch with the page, so its labels keep their size on a phone.

use super::figures::{number, span};
use crate::sim::{Slice, Timeline};

/// More would be a blur at the width of a page.
const MOST_POINTS: f64 = 300.0;
const HEIGHT: f64 = 170.0;

/// The time axis that all charts of a page share.
#[derive(Clone, Copy)]
pub struct Frame {
    pub step_seconds: f64,
    points: usize,
}

impl Frame {
    pub fn around<'a>(timelines: impl Iterator<Item = &'a Timeline> + Clone) -> Self {
        let coarsest = timelines
            .clone()
            .map(|line| line.step_seconds())
            .fold(1.0, f64::max);
        let seconds = timelines
            .map(|line| line.step_seconds() * line.steps.len() as f64)
            .fold(1.0, f64::max);
        let step_seconds = coarsest * (seconds / coarsest / MOST_POINTS).ceil();
        Self {
            step_seconds,
            points: (seconds / step_seconds).ceil() as usize,
        }
    }

    /// The steps of `timeline` that make up each point.
    pub fn points(self, timeline: &Timeline) -> impl Iterator<Item = &[Slice]> {
        timeline
            .steps
            .chunks((self.step_seconds / timeline.step_seconds()) as usize)
    }

    fn ticks(self) -> impl Iterator<Item = (f64, String)> {
        const MINUTE: f64 = 60.0;
        const HOUR: f64 = 3600.0;
        const DAY: f64 = 86_400.0;
        let seconds = self.step_seconds * self.points as f64;
        let within_a_day = [1.0, 2.0, 5.0, 15.0, 30.0]
            .into_iter()
            .flat_map(|count| [count, count * MINUTE]);
        let gaps = within_a_day
            .chain([10.0 * MINUTE])
            .chain([1.0, 2.0, 3.0, 6.0, 12.0].map(|hours| hours * HOUR));
        let gap = gaps
            .filter(|gap| seconds / gap <= 6.0)
            .reduce(f64::min)
            .unwrap_or(DAY * round_step(seconds / DAY / 6.0));
        let ticks = (0..=6)
            .map(move |tick| f64::from(tick) * gap)
            .filter(move |at| *at < seconds * 0.97);
        ticks.map(move |at| (100.0 * at / seconds, span(at)))
    }
}

/// The least of 1, 2, 5, 10, 20 and so on that is `least` or more.
fn round_step(least: f64) -> f64 {
    let decade = 10_f64.powf(least.log10().floor());
    [1.0, 2.0, 5.0]
        .map(|step| step * decade)
        .into_iter()
        .find(|&step| step >= least)
        .unwrap_or(10.0 * decade)
}

pub struct Chart {
    pub title: &'static str,
    pub caption: String,
    /// Each line's CSS class and values. The first is drawn on top, and filled.
    pub lines: Vec<(String, Vec<f64>)>,
    /// Whether tall peaks may put it on a logarithmic scale.
    pub spiky: bool,
    /// A level to mark, and its label.
    pub mark: Option<(f64, &'static str)>,
}

impl Chart {
    pub fn html(&self, frame: Frame) -> String {
        let values = self
            .lines
            .iter()
            .flat_map(|(_, values)| values.iter().copied());
        let most = values
            .chain(self.mark.map(|(level, _)| level * 1.1))
            .fold(0.0, f64::max);
        let most = if most > 0.0 { most } else { 1.0 };
        let logarithmic = self.spiky && most > 40.0;
        let ticks: Vec<f64> = if logarithmic {
            let powers = (0..=most.log10() as i32).map(|power| 10_f64.powi(power));
            let powers = powers.filter(|power| power * 2.0 < round_step(most));
            std::iter::once(0.0)
                .chain(powers)
                .chain([round_step(most)])
                .collect()
        } else {
            let step = round_step(most / 4.0).max(if most >= 1.0 { 1.0 } else { 0.0 });
            (0..=(most / step).ceil() as u32)
                .map(|tick| f64::from(tick) * step)
                .collect()
        };
        let top = ticks.iter().copied().fold(most, f64::max);
        let y = |value: f64| {
            HEIGHT
                * (1.0
                    - if logarithmic {
                        value.ln_1p() / top.ln_1p()
                    } else {
                        value / top
                    })
        };

        let Self { title, caption, .. } = self;
        let scale = if logarithmic { "; log scale" } else { "" };
        let mut html = format!(
            "<figure><figcaption><h2>{title}</h2> {caption}{scale}</figcaption>\n\
             <svg class=\"chart\" height=\"{HEIGHT}\" role=\"img\" aria-label=\"{title} over time\">\n"
        );
        for tick in ticks {
            let (y, label) = (y(tick), short(tick));
            html += &format!(
                "<line x2=\"100%\" y1=\"{y:.1}\" y2=\"{y:.1}\"/><text x=\"-6\" y=\"{y:.1}\" dy=\"4\" text-anchor=\"end\">{label}</text>\n"
            );
        }
        for (x, label) in frame.ticks() {
            html += &format!(
                "<line x1=\"{x:.2}%\" x2=\"{x:.2}%\" y1=\"{HEIGHT}\" y2=\"{}\"/>\
                 <text x=\"{x:.2}%\" y=\"{HEIGHT}\" dy=\"18\" text-anchor=\"middle\">{label}</text>\n",
                HEIGHT + 5.0
            );
        }
        html += &format!(
            "<svg viewBox=\"0 0 {} {HEIGHT}\" preserveAspectRatio=\"none\">\n",
            frame.points
        );
        for (index, (class, values)) in self.lines.iter().enumerate().rev() {
            let steps: String = values
                .iter()
                .map(|&value| format!("V{:.1}h1", y(value)))
                .collect();
            let start = format!("M0 {:.1}", y(values.first().copied().unwrap_or(0.0)));
            if index == 0 {
                html +=
                    &format!("<path class=\"area {class}\" d=\"{start}{steps}V{HEIGHT}H0z\"/>\n");
            }
            let first = if index == 0 { " first" } else { "" };
            html += &format!("<path class=\"line {class}{first}\" d=\"{start}{steps}\"/>\n");
        }
        html += "</svg>\n";
        if let Some((level, label)) = self.mark {
            html += &format!(
                "<g class=\"mark\"><line x2=\"100%\" y1=\"{0:.1}\" y2=\"{0:.1}\"/>\
                 <text x=\"100%\" y=\"{0:.1}\" dy=\"-5\" text-anchor=\"end\">{label}</text></g>\n",
                y(level)
            );
        }
        html + "</svg></figure>\n"
    }
}

fn short(value: f64) -> String {
    match value {
        1e6.. => number(value / 1e6) + "M",
        1e3.. => number(value / 1e3) + "k",
        _ => number(value),
    }
}
