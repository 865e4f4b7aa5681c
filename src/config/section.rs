//! Reads typed values from one TOML table, and finds the places of keys for messages.

use std::fmt;

use toml::de::{DeTable, DeValue};

use crate::base::size::parse_size;

/// Names a table of the config.
#[derive(Clone, Copy, Debug)]
pub enum Place {
    Top,
    /// The section `[name]`.
    Table(&'static str),
    /// The `[[name]]` with this index.
    Item(&'static str, usize),
}

/// What is wrong with one key, and the remedy.
#[derive(Debug)]
pub struct Problem {
    place: Place,
    key: String,
    message: String,
}

impl Place {
    pub fn problem(self, key: &str, message: impl ToString) -> Problem {
        Problem { place: self, key: key.to_owned(), message: message.to_string() }
    }
}

impl Problem {
    /// The offset in the text of the key or, if the key is missing, of its table.
    pub fn offset(&self, top: &DeTable) -> usize {
        let value = match self.place {
            Place::Top => None,
            Place::Table(name) => top.get(name),
            Place::Item(name, index) => top.get(name).and_then(|items| items.get_ref().get(index)),
        };
        let table = value.and_then(|value| value.get_ref().as_table()).unwrap_or(top);
        let key = table.keys().find(|key| *key.get_ref() == self.key);
        key.map(|key| key.span()).or(value.map(|value| value.span())).map_or(0, |span| span.start)
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "`{}`", self.key.escape_debug())?;
        match self.place {
            Place::Top => {}
            Place::Table(name) => write!(out, " in [{name}]")?,
            Place::Item(name, index) => write!(out, " in [[{name}]] {}", index + 1)?,
        }
        write!(out, ": {}", self.message)
    }
}

/// Turns a value into a `T`, or says what to write instead.
pub trait Convert<T>: Fn(&DeValue) -> Result<T, String> {}
impl<T, F: Fn(&DeValue) -> Result<T, String>> Convert<T> for F {}

pub struct Section<'a> {
    pub place: Place,
    table: &'a DeTable<'a>,
}

impl<'a> Section<'a> {
    pub fn top(table: &'a DeTable<'a>) -> Self {
        Self { place: Place::Top, table }
    }

    /// The first key in the text that is not among `known`.
    pub fn unknown_key(&self, known: &[&str]) -> Option<&'a str> {
        let unknown = self.table.keys().filter(|key| !known.contains(&key.get_ref().as_ref()));
        unknown.min_by_key(|key| key.span().start).map(|key| key.get_ref().as_ref())
    }

    pub fn optional<T>(&self, key: &str, convert: impl Convert<T>) -> Result<Option<T>, Problem> {
        let value = self.table.get(key).map(|value| convert(value.get_ref()));
        value.transpose().map_err(|message| self.place.problem(key, message))
    }

    pub fn required<T>(&self, key: &str, example: &str, convert: impl Convert<T>) -> Result<T, Problem> {
        let missing = || self.place.problem(key, format!("it is missing; add a line such as {key} = {example:?}"));
        self.optional(key, convert)?.ok_or_else(missing)
    }

    pub fn table(&self, name: &'static str) -> Result<Option<Self>, Problem> {
        let Some(value) = self.table.get(name) else { return Ok(None) };
        let wrong = || self.place.problem(name, format!("it is a section that comes once; start it with [{name}]"));
        Ok(Some(Self { place: Place::Table(name), table: value.get_ref().as_table().ok_or_else(wrong)? }))
    }

    /// Reads each `[[name]]`.
    pub fn items<T>(&self, name: &'static str, read: impl Fn(Self) -> Result<T, Problem>) -> Result<Vec<T>, Problem> {
        let Some(value) = self.table.get(name) else { return Ok(Vec::new()) };
        let wrong = || self.place.problem(name, format!("it is a list of sections; start each with [[{name}]]"));
        let items = value.get_ref().as_array().ok_or_else(wrong)?.iter().enumerate();
        items
            .map(|(index, item)| {
                read(Self { place: Place::Item(name, index), table: item.get_ref().as_table().ok_or_else(wrong)? })
            })
            .collect()
    }
}

/// The word that `given` is most likely a slip for.
pub fn nearest<'a>(given: &str, words: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let given = given.to_lowercase();
    let scored = words.into_iter().map(|word| (strsim::jaro_winkler(&given, word), word));
    scored.filter(|(score, _)| *score > 0.82).max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, word)| word)
}

fn expected(what: &str, value: &DeValue) -> String {
    let found = match value {
        DeValue::String(text) => format!("the text {text:?}"),
        DeValue::Integer(number) => number.to_string(),
        DeValue::Float(number) => number.to_string(),
        DeValue::Boolean(truth) => truth.to_string(),
        DeValue::Datetime(_) => "a date".to_owned(),
        DeValue::Array(_) => "a list".to_owned(),
        DeValue::Table(_) => "a section".to_owned(),
    };
    format!("found {found}; write {what}")
}

pub fn string(value: &DeValue) -> Result<String, String> {
    value.as_str().map(str::to_owned).ok_or_else(|| expected("text in double quotes", value))
}

pub fn boolean(value: &DeValue) -> Result<bool, String> {
    value.as_bool().ok_or_else(|| expected("true or false, without quotes", value))
}

pub fn integer<T: TryFrom<u64>>(value: &DeValue) -> Result<T, String> {
    let number = value.as_integer().ok_or_else(|| expected("a whole number, without quotes", value))?;
    if number.as_str().starts_with('-') {
        return Err(expected("a number that is not negative", value));
    }
    let number = u64::from_str_radix(number.as_str(), number.radix()).ok();
    number.and_then(|number| T::try_from(number).ok()).ok_or_else(|| expected("a much smaller number", value))
}

pub fn integers(value: &DeValue) -> Result<Vec<usize>, String> {
    let list = value.as_array().ok_or_else(|| expected("a list such as [0, 1]", value))?;
    list.iter().map(|item| integer(item.get_ref())).collect()
}

pub fn fraction(value: &DeValue) -> Result<f64, String> {
    let number = value.as_float().and_then(|number| number.as_str().parse().ok());
    number.ok_or_else(|| expected("a fraction between 0 and 1, without quotes", value))
}

pub fn size(value: &DeValue) -> Result<u64, String> {
    match value {
        DeValue::String(text) => parse_size(text).map_err(|error| error.to_string()),
        DeValue::Integer(_) => integer(value),
        _ => Err(expected("a size such as \"8GiB\"", value)),
    }
}

/// Accepts one of a few words, in any case.
pub fn choice<T: Copy>(choices: &[(&str, T)]) -> impl Convert<T> {
    move |value: &DeValue| {
        let given = value.as_str().unwrap_or_default().trim();
        let found = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(given));
        found.map(|(_, choice)| *choice).ok_or_else(|| {
            let words: Vec<_> = choices.iter().map(|(word, _)| format!("{word:?}")).collect();
            expected(&format!("one of {}", words.join(", ")), value)
        })
    }
}
