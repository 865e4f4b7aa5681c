//! Markup in which text can only ever be text: a string becomes [`Html`] by being escaped.

use std::fmt::{self, Display, Formatter};

#[derive(Clone, Default)]
pub struct Html(String);

/// An element. Attributes' values are escaped too.
pub fn tag(name: &'static str, attributes: &[(&'static str, &dyn Display)], content: impl Into<Html>) -> Html {
    let attribute = |(key, value): &(&str, &dyn Display)| format!(" {key}=\"{}\"", Html::from(value.to_string()));
    Html(format!("<{name}{}>{}</{name}>", attributes.iter().map(attribute).collect::<String>(), content.into()))
}

pub fn plain(name: &'static str, content: impl Into<Html>) -> Html {
    tag(name, &[], content)
}

pub fn classed(name: &'static str, class: &str, content: impl Into<Html>) -> Html {
    tag(name, &[("class", &class)], content)
}

/// The first `words` columns hold words, and the others figures.
pub fn table(words: usize, heads: &[&str], rows: impl IntoIterator<Item = Vec<Html>>) -> Html {
    let row = |name, cells: Vec<Html>| {
        let cell = |(index, cell)| classed(name, if index < words { "words" } else { "figure" }, cell);
        plain("tr", cells.into_iter().enumerate().map(cell).collect::<Html>())
    };
    let head = row("th", heads.iter().map(|&head| head.into()).collect());
    let rows = [head].into_iter().chain(rows.into_iter().map(|cells| row("td", cells)));
    classed("div", "table", plain("table", rows.collect::<Html>()))
}

/// Three digits, with K or M for large numbers.
pub fn number(value: f64) -> String {
    let (value, unit) = match value {
        999_500.0.. => (value / 1e6, "M"),
        9_999.5.. => (value / 1e3, "K"),
        _ => (value, ""),
    };
    let decimals = match value {
        0.0 | 99.95.. => 0,
        9.995.. => 1,
        0.9995.. => 2,
        _ => 3,
    };
    format!("{value:.decimals$}{unit}")
}

impl From<&str> for Html {
    fn from(text: &str) -> Self {
        Self(text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;"))
    }
}

impl From<String> for Html {
    fn from(text: String) -> Self {
        text.as_str().into()
    }
}

impl<const N: usize> From<[Html; N]> for Html {
    fn from(parts: [Html; N]) -> Self {
        parts.into_iter().collect()
    }
}

impl FromIterator<Html> for Html {
    fn from_iter<I: IntoIterator<Item = Html>>(parts: I) -> Self {
        Self(parts.into_iter().map(|part| part.0).collect())
    }
}

impl Display for Html {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        out.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_stay_text() {
        let name = "\"><b>R&D";
        let escaped = "&quot;&gt;&lt;b&gt;R&amp;D";
        assert_eq!(tag("a", &[("id", &name)], name).to_string(), format!("<a id=\"{escaped}\">{escaped}</a>"));
    }

    #[test]
    fn numbers_have_three_digits() {
        let shown = [0.0, 0.25, 9.999, 42.04, 4378.0, 42_000.0, 999_999.0].map(number);
        assert_eq!(shown, ["0", "0.250", "10.0", "42.0", "4378", "42.0K", "1.00M"]);
    }
}
