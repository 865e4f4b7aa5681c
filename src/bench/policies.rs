//! The flags that choose a pool's policies, by the names that a config has for them.

use clap::builder::{PossibleValuesParser, TypedValueParser};
use serde::{Serialize, Serializer};

use crate::base::options::{Cleaning, Placement};

#[derive(Clone, Copy, Debug)]
pub struct Named<T> {
    pub name: &'static str,
    pub value: T,
}

impl<T> Serialize for Named<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name)
    }
}

/// A parser for one of these names. The `others` stand for the default.
pub fn named<T: Copy + Default + Send + Sync + 'static>(
    names: &[(&'static str, T)],
    others: &[&'static str],
) -> impl TypedValueParser<Value = Named<T>> + use<T> {
    let all: Vec<_> = names.iter().copied().chain(others.iter().map(|&name| (name, T::default()))).collect();
    PossibleValuesParser::new(all.iter().map(|(name, _)| *name)).map(move |given| {
        let &(name, value) = all.iter().find(|(name, _)| *name == given).expect("clap admits only the possible values");
        Named { name, value }
    })
}

/// The policy flags of the benchmarks that run a whole pool.
#[derive(Clone, Debug, Serialize, clap::Args)]
pub struct Policies {
    /// Which pages share a zone
    #[arg(long, default_value = "auto", value_parser = named(&Placement::NAMES, &[]))]
    pub placement: Named<Placement>,
    /// Which zones or groups are cleaned first
    #[arg(long, default_value = "auto", value_parser = named(&Cleaning::NAMES, &[]))]
    pub cleaning: Named<Cleaning>,
    /// Records every write of a page in this new file, for `bench pages --trace`
    #[arg(long, value_name = "FILE")]
    pub trace: Option<String>,
}
