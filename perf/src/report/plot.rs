//! Charts as inline SVG.

use super::html::{Html, classed, number, plain, tag};

const WIDTH: f64 = 380.0;
const HEIGHT: f64 = 210.0;
/// The edges of a line chart's own area.
const LEFT: f64 = 44.0;
const RIGHT: f64 = WIDTH - 18.0;
const TOP: f64 = 8.0;
const BOTTOM: f64 = HEIGHT - 36.0;
/// Told apart with any kind of colour vision.
const COLOURS: [&str; 8] = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e6b800", "#56b4e9", "#5d3a9b", "#999999"];

pub struct Line {
    pub name: String,
    pub colour: usize,
    /// The line's points. The line is broken between one piece and the next.
    pub pieces: Vec<Vec<(f64, f64)>>,
}

pub struct Axis<'a> {
    pub title: &'a str,
    /// The axis runs from the first tick to the last.
    pub ticks: Vec<(f64, String)>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Scale {
    FromZero,
    Logarithmic,
}

/// Round numbers from zero to `most` or just beyond.
pub fn round_ticks(most: f64) -> Vec<(f64, String)> {
    let most = if most > 0.0 { most } else { 1.0 };
    let decade = 10_f64.powf((most / 5.0).log10().floor());
    let step = [1.0, 2.0, 5.0].map(|digit| digit * decade).into_iter().find(|step| most / step <= 5.0);
    let step = step.unwrap_or(10.0 * decade);
    (0..=(most / step).ceil() as u32).map(|index| f64::from(index) * step).map(|at| (at, label(at))).collect()
}

fn label(value: f64) -> String {
    let text = number(value);
    let digits = text.trim_end_matches(['K', 'M']);
    let short = if digits.contains('.') { digits.trim_end_matches('0').trim_end_matches('.') } else { digits };
    format!("{short}{}", &text[digits.len()..])
}

pub fn lines(title: &str, axis: &Axis, scale: Scale, lines: &[Line]) -> Html {
    let height = |value: f64| if scale == Scale::Logarithmic { value.max(0.01).log10() } else { value };
    let heights = lines.iter().flat_map(|line| line.pieces.iter().flatten()).map(|&(_, value)| height(value));
    let (least, most) = (heights.clone().reduce(f64::min).unwrap_or(0.0), heights.reduce(f64::max).unwrap_or(1.0));
    let levels = match scale {
        Scale::FromZero => round_ticks(most),
        Scale::Logarithmic => {
            let decades = least.floor() as i32..=most.floor() as i32 + 1;
            decades.map(|decade| (decade.into(), label(10_f64.powi(decade)))).collect()
        }
    };
    let place = |ticks: &[(f64, String)], at: f64, from: f64, to: f64| {
        let (first, last) = (ticks[0].0, ticks[ticks.len() - 1].0);
        ((from + (to - from) * (at - first) / (last - first).max(1e-9)) * 10.0).round() / 10.0
    };
    let (x, y) = (|at| place(&axis.ticks, at, LEFT, RIGHT), |at| place(&levels, at, BOTTOM, TOP));

    let mut parts = vec![text((LEFT + RIGHT) / 2.0, HEIGHT - 4.0, "middle", axis.title)];
    for (at, label) in &levels {
        parts.push(tag("path", &[("class", &"grid"), ("d", &format!("M{LEFT} {}H{RIGHT}", y(*at)))], ""));
        parts.push(text(LEFT - 6.0, y(*at) + 4.0, "end", label));
    }
    parts.extend(axis.ticks.iter().map(|(at, label)| text(x(*at), BOTTOM + 16.0, "middle", label)));
    for line in lines {
        let point = |&(at, value): &(f64, f64)| format!("{} {}", x(at), y(height(value)));
        // Each piece begins with a line of no length, so that a lone point shows.
        let piece = |piece: &Vec<_>| piece.iter().take(1).chain(piece).map(point).collect::<Vec<_>>().join(" ");
        let pieces = line.pieces.iter().filter(|piece| !piece.is_empty());
        let path: String = pieces.map(|points| format!("M{}", piece(points))).collect();
        let attributes = [("class", &"line" as _), ("stroke", &colour(line.colour) as _), ("d", &path as _)];
        parts.push(tag("path", &attributes, plain("title", &*line.name)));
    }
    figure(title, HEIGHT, parts, lines.iter().map(|line| (&*line.name, line.colour)))
}

/// A bar for each name, made of its amounts of each kind.
pub fn stacks(title: &str, kinds: &[&str], bars: &[(&str, Vec<f64>)]) -> Html {
    const ROW: f64 = 46.0;
    let total = |amounts: &[f64]| amounts.iter().sum::<f64>();
    let longest = bars.iter().map(|(_, amounts)| total(amounts)).fold(1e-9, f64::max);
    let mut parts = Vec::new();
    for (row, (name, amounts)) in bars.iter().enumerate() {
        let (top, mut left) = (ROW * row as f64 + 22.0, 0.0);
        parts.push(text(0.0, top - 5.0, "start", name));
        for (kind, amount) in amounts.iter().enumerate().filter(|(_, amount)| **amount > 0.0) {
            let width = (WIDTH - 48.0) * amount / longest;
            let (path, hint) = (format!("M{left:.1} {top}h{width:.1}v20h-{width:.1}z"), number(*amount));
            let hint = plain("title", format!("{}: {hint}", kinds[kind]));
            parts.push(tag("path", &[("fill", &colour(kind)), ("d", &path)], hint));
            left += width;
        }
        parts.push(text(left.round() + 6.0, top + 14.0, "start", &number(total(amounts))));
    }
    let used = kinds.iter().copied().zip(0..).filter(|&(_, kind)| bars.iter().any(|(_, amounts)| amounts[kind] > 0.0));
    figure(title, HEIGHT.max(ROW * bars.len() as f64), parts, used)
}

fn colour(index: usize) -> &'static str {
    COLOURS[index % COLOURS.len()]
}

pub fn keyed(name: &str, index: usize) -> Html {
    classed("span", "key", [tag("i", &[("style", &format!("background:{}", colour(index)))], ""), name.into()])
}

fn text(x: f64, y: f64, anchor: &str, words: &str) -> Html {
    tag("text", &[("x", &x), ("y", &y), ("text-anchor", &anchor)], words)
}

fn figure<'a>(title: &str, height: f64, parts: Vec<Html>, keys: impl Iterator<Item = (&'a str, usize)>) -> Html {
    let frame = format!("0 0 {WIDTH} {height}");
    let picture = tag("svg", &[("viewBox", &frame), ("role", &"img"), ("aria-label", &title)], Html::from_iter(parts));
    let legend = classed("p", "legend", keys.map(|(name, colour)| keyed(name, colour)).collect::<Html>());
    plain("figure", [plain("figcaption", title), picture, legend])
}
