//! A plot of some series over the recent past, as HTML with SVG.

use std::time::Instant;

use crate::monitor::{SAMPLE_INTERVAL, Sample};

const WIDTH: f64 = 440.0;
const HEIGHT: f64 = 130.0;
/// The room for the labels of the vertical axis.
const MARGIN: f64 = 76.0;
/// The stretches that a plot may cover, in minutes. It takes the shortest that holds all samples.
const SPANS: [f64; 4] = [2.0, 10.0, 30.0, 60.0];

pub struct Plot<'a> {
    pub title: &'a str,
    /// The series' names. Each has the colour of its place here.
    pub series: &'a [&'a str],
    pub value: fn(&Sample, usize) -> Option<f64>,
    pub show: fn(f64) -> String,
    /// The top of the axis for a highest value.
    pub top: fn(f64) -> f64,
}

/// The least of 1, 2 or 5 times a power of ten that is no lower than `value`.
pub fn round_up(value: f64) -> f64 {
    let power = 10f64.powf(value.log10().floor());
    [1.0, 2.0, 5.0].into_iter().map(|factor| factor * power).find(|&top| top >= value).unwrap_or(10.0 * power)
}

impl Plot<'_> {
    pub fn render(&self, samples: &[Sample], now: Instant) -> String {
        let age = |sample: &Sample| now.saturating_duration_since(sample.at).as_secs_f64() / 60.0;
        let span = SPANS.into_iter().find(|&span| samples.first().map_or(0.0, age) <= span).unwrap_or(60.0);
        let values = |series| samples.iter().map(move |sample| (self.value)(sample, series));
        let highest = (0..self.series.len()).flat_map(values).flatten().reduce(f64::max);
        let top = (self.top)(highest.unwrap_or(0.0));
        let x = |minutes_ago: f64| MARGIN + WIDTH * (1.0 - minutes_ago / span).max(0.0);
        let y = |value: f64| 8.0 + HEIGHT * (1.0 - (value / top).min(1.0));

        let mut svg = String::new();
        for share in [0.0, 0.5, 1.0] {
            let (level, label) = (y(share * top), (self.show)(share * top));
            svg += &format!("<path class='grid' d='M{MARGIN} {level:.1}h{WIDTH}'/>");
            svg += &format!("<text x='{}' y='{:.1}' text-anchor='end'>{label}</text>", MARGIN - 6.0, level + 4.0);
            let (ago, anchor) = (share * span, ["end", "middle", "start"][(2.0 * share) as usize]);
            let label = if ago == 0.0 { "now".into() } else { format!("{ago} min ago") };
            svg += &format!("<text x='{:.1}' y='{}' text-anchor='{anchor}'>{label}</text>", x(ago), HEIGHT + 26.0);
        }
        let mut legend = String::new();
        for (series, name) in self.series.iter().enumerate() {
            // A sample stands for its whole interval, so it is a step, and one without neighbours shows too.
            let (mut path, mut is_joined) = (String::new(), false);
            for (sample, value) in samples.iter().zip(values(series)) {
                let (start, end) = (x(age(sample) + SAMPLE_INTERVAL.as_secs_f64() / 60.0), x(age(sample)));
                path += &match value {
                    Some(value) if is_joined => format!("V{:.1}H{end:.1}", y(value)),
                    Some(value) => format!("M{start:.1} {:.1}H{end:.1}", y(value)),
                    None => String::new(),
                };
                is_joined = value.is_some();
            }
            svg += &format!("<path class='line s{series}' d='{path}'/>");
            let last = values(series).next_back().flatten().map_or("–".into(), self.show);
            legend += &format!("<li><i class='s{series}'></i>{name} <b>{last}</b></li>");
        }
        let (title, width, height) = (self.title, MARGIN + WIDTH + 2.0, HEIGHT + 32.0);
        format!(
            "<figure><figcaption>{title}</figcaption>\
             <svg viewBox='0 0 {width} {height}' role='img' aria-label='{title}'>{svg}</svg><ul>{legend}</ul></figure>"
        )
    }
}
