//! `wearless kv`: the [`Client`] on the command line.

use std::ffi::OsString;
use std::io::{self, BufWriter, ErrorKind, IsTerminal, Read, Write};
use std::net::UdpSocket;
use std::ops::Bound;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use clap::{Args, Subcommand};
use serde_json::{Map, Value, json};

use super::config_file::{ConfigFile, LEADING};
use super::output::Output;
use crate::admin;
use crate::base::error::{Error, Result};
use crate::base::text::is_writing;
use crate::client::{Client, ClientOptions, RemoteTable};
use crate::config::{Config, DeviceKind};
use crate::device::FileDevice;
use crate::pool::Table;
use crate::wire;

#[derive(Args)]
pub struct Arguments {
    #[command(subcommand)]
    verb: Verb,
    #[command(flatten)]
    server: Server,
    /// The table, unless this host sees only one
    #[arg(long, short, global = true, value_name = "NAME")]
    table: Option<String>,
    /// Keys and values are written in hexadecimal, here and in the output
    #[arg(long, global = true)]
    hex: bool,
    #[command(flatten)]
    output: Output,
}

#[derive(Args)]
#[command(next_help_heading = "Server")]
struct Server {
    /// The server's TOML file, for all that the flags below leave out. Without --address, by default as for other verbs
    #[arg(long, short, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Where the server listens
    #[arg(long, short, global = true, value_name = "HOST:PORT")]
    address: Option<String>,
    /// The `nqn` of the server's config. By default the server is asked for it
    #[arg(long, global = true)]
    nqn: Option<String>,
    /// This host's name. By default a [[host]] of the config, or /etc/nvme/hostnqn
    #[arg(long, global = true, value_name = "NQN")]
    host_nqn: Option<String>,
    /// This host's secret for DH-HMAC-CHAP
    #[arg(long, global = true, value_name = "FILE")]
    secret_file: Option<PathBuf>,
    /// The secret that the server must prove to know
    #[arg(long, global = true, value_name = "FILE")]
    controller_secret_file: Option<PathBuf>,
    /// This host's key for TLS
    #[arg(long, global = true, value_name = "FILE")]
    tls_key_file: Option<PathBuf>,
}

#[derive(Subcommand)]
enum Verb {
    /// Print a key's value, byte for byte
    Get {
        /// The key
        key: OsString,
    },
    /// Set a key's value, durably
    #[command(visible_alias = "set")]
    Put {
        /// The key, of up to 1 KiB
        key: OsString,
        /// The value. By default, standard input byte for byte
        value: Option<OsString>,
        /// Fail if the key has no value yet
        #[arg(long, conflicts_with = "must_not_exist")]
        must_exist: bool,
        /// Fail if the key has a value already
        #[arg(long)]
        must_not_exist: bool,
    },
    /// Remove a key, if it is there
    #[command(visible_alias = "rm")]
    Delete {
        /// The key
        key: OsString,
    },
    /// Print rows in key order: key, tab, value
    #[command(visible_alias = "ls")]
    Scan {
        /// Only keys that begin with this prefix
        #[arg(long, conflicts_with_all = ["from", "to"])]
        prefix: Option<OsString>,
        /// Only keys from this one on
        #[arg(long, value_name = "KEY")]
        from: Option<OsString>,
        /// Only keys below this one
        #[arg(long, value_name = "KEY")]
        to: Option<OsString>,
        /// From the highest key down
        #[arg(long)]
        reverse: bool,
        /// At most this many rows
        #[arg(long, value_name = "ROWS")]
        limit: Option<usize>,
    },
}

impl Server {
    fn options(self, table: Option<&str>) -> Result<ClientOptions> {
        let is_named = self.config.is_some() || LEADING.get().is_some();
        let path = ConfigFile { path: self.config }.path();
        let path = if is_named { Some(path?) } else { path.ok().filter(|_| self.address.is_none()) };
        let config = path.map(Config::load).transpose()?;
        let config = config.as_ref();
        config.filter(|_| self.address.is_none()).map_or(Ok(()), refuse_other_server)?;
        let address = self.address.or(config.map(|config| wire::reachable(config.export.listen).to_string()));
        let nowhere = || Error::Invalid("no server is named; add `--config FILE` or `--address HOST:PORT`".into());
        let mut options = ClientOptions::new(address.ok_or_else(nowhere)?);
        options.nqn = self.nqn.or(config.and_then(|config| config.export.nqn.clone()));

        let of_config = |config: &Config| {
            let own = config.tables.iter().find(|it| table.is_none_or(|name| it.name == name));
            let listed = own.and_then(|table| table.hosts.as_ref()?.first());
            listed.or(config.hosts.first().map(|host| &host.nqn)).cloned()
        };
        let of_machine = || Some(std::fs::read_to_string("/etc/nvme/hostnqn").ok()?.trim().to_owned());
        options.host_nqn =
            self.host_nqn.or(config.and_then(of_config)).or_else(of_machine).filter(|nqn| !nqn.is_empty());
        let host =
            config.and_then(|config| config.hosts.iter().find(|host| Some(&host.nqn) == options.host_nqn.as_ref()));
        options.secret_file = self.secret_file.or(host.and_then(|host| host.secret_file.clone()));
        options.controller_secret_file =
            self.controller_secret_file.or(host.and_then(|host| host.controller_secret_file.clone()));
        options.tls_key_file = self.tls_key_file.or(host.and_then(|host| host.tls_key_file.clone()));
        Ok(options)
    }
}

/// Refuses a config of this machine whose pool is not served: whatever answers at its address has another pool.
fn refuse_other_server(config: &Config) -> Result<()> {
    if UdpSocket::bind((wire::reachable(config.export.listen).ip(), 0)).is_err() {
        return Ok(());
    }
    let files = config.devices.iter().filter_map(|device| match &device.kind {
        DeviceKind::File { path, .. } => Some(path),
        _ => None,
    });
    let (found, socket): (Vec<_>, _) = (files.filter(|path| path.exists()).collect(), config.admin_socket.as_ref());
    let silent = socket.filter(|socket| found.is_empty() && !admin::may_be_served(socket));
    if let Some(path) = found.into_iter().find(|path| FileDevice::is_unused(path)).or(silent) {
        let path = path.display();
        return Err(Error::Setup(format!(
            "no server is running on {path}; start one with `wearless serve`, or add `--address`"
        )));
    }
    match socket.map(|socket| admin::check_server(socket, config)) {
        Some(Err(error)) if error.to_string().contains(admin::OTHER_DEVICES) => Err(error),
        _ => Ok(()),
    }
}

fn choose(client: &Client, name: Option<&str>) -> Result<RemoteTable> {
    if let Some(name) = name {
        return client.table(name);
    }
    match &client.tables()?[..] {
        [only] => Ok(only.clone()),
        [] => {
            Err(Error::Invalid("the server has no table for this host; make one with `wearless table create`".into()))
        }
        tables => {
            let names: Vec<_> = tables.iter().map(|table| format!("{:?}", table.name())).collect();
            Err(Error::Invalid(format!("the server has the tables {}; name one with `--table`", names.join(", "))))
        }
    }
}

/// How keys and values are written.
#[derive(Clone, Copy)]
struct Spelling {
    hex: bool,
}

impl Spelling {
    fn read(self, word: OsString) -> Result<Vec<u8>> {
        let bytes = word.into_vec();
        if !self.hex {
            return Ok(bytes);
        }
        let digit = |byte: u8| char::from(byte).to_digit(16);
        let byte = |pair: &[u8]| Some((digit(pair[0])? << 4 | digit(*pair.get(1)?)?) as u8);
        let wrong =
            || Error::Invalid(format!("\"{}\" is not hexadecimal; write two digits a byte", bytes.escape_ascii()));
        bytes.chunks(2).map(byte).collect::<Option<_>>().ok_or_else(wrong)
    }

    /// Shows bytes on one line, and with nothing that a terminal would obey.
    fn show(self, bytes: &[u8]) -> String {
        if self.hex {
            return bytes.iter().map(|byte| format!("{byte:02x}")).collect();
        }
        let mut text = String::new();
        for chunk in bytes.utf8_chunks() {
            for character in chunk.valid().chars() {
                if !is_writing(character) || character == '\\' {
                    text += &character.to_string().as_bytes().escape_ascii().to_string();
                } else {
                    text.push(character);
                }
            }
            text += &chunk.invalid().escape_ascii().to_string();
        }
        text
    }

    /// Makes a JSON object. A field that is not UTF-8 goes in hexadecimal, under a name that says so.
    fn json(self, fields: &[(&str, &[u8])]) -> Value {
        let field = |&(name, bytes): &(&str, &[u8])| match str::from_utf8(bytes) {
            Ok(text) if !self.hex => (name.to_owned(), text.into()),
            _ => (format!("{name}_hex"), Self { hex: true }.show(bytes).into()),
        };
        fields.iter().map(field).collect::<Map<_, _>>().into()
    }
}

fn standard_input() -> Result<Vec<u8>> {
    let (mut value, limit) = (Vec::new(), Table::MAX_VALUE_BYTES);
    match io::stdin().take(limit as u64 + 1).read_to_end(&mut value) {
        Ok(length) if length <= limit => Ok(value),
        Ok(_) => Err(Error::Invalid(format!("standard input has more than the {limit} bytes that a value may have"))),
        Err(cause) => Err(Error::Setup(format!("cannot read the value from standard input: {cause}"))),
    }
}

/// Writes to standard output, and stops quietly when the reader has gone away.
fn print_bytes(pieces: impl IntoIterator<Item = Result<Vec<u8>>>) -> Result<()> {
    let (mut out, mut written) = (BufWriter::new(io::stdout().lock()), Ok(()));
    let mut pieces = pieces.into_iter();
    while written.is_ok()
        && let Some(piece) = pieces.next()
    {
        written = out.write_all(&piece?);
    }
    match written.and_then(|()| out.flush()) {
        Err(cause) if cause.kind() != ErrorKind::BrokenPipe => {
            Err(Error::Setup(format!("cannot write to standard output: {cause}; redirect it elsewhere")))
        }
        _ => Ok(()),
    }
}

pub fn run(Arguments { verb, server, table, hex, output }: Arguments) -> Result<()> {
    let spelling = Spelling { hex };
    let table = choose(&Client::connect(&server.options(table.as_deref())?)?, table.as_deref())?;
    let unmet =
        |key: &[u8], how| Error::Invalid(format!("table {:?} {how} key \"{}\"", table.name(), spelling.show(key)));
    let done = |key: &[u8]| if output.json { output.either(&spelling.json(&[("key", key)]), "") } else { Ok(()) };
    match verb {
        Verb::Get { key } => {
            let key = spelling.read(key)?;
            let value = table.get(&*key)?.ok_or_else(|| unmet(&key, "has no"))?;
            if output.json || hex || io::stdout().is_terminal() {
                return output.either(&spelling.json(&[("key", &key), ("value", &value)]), spelling.show(&value));
            }
            print_bytes([Ok(value)])
        }
        Verb::Put { key, value, must_exist, must_not_exist } => {
            let (key, value) = (spelling.read(key)?, value.map_or_else(standard_input, |value| spelling.read(value))?);
            match (must_exist, must_not_exist) {
                (true, _) => table.replace(&*key, value)?.then_some(()).ok_or_else(|| unmet(&key, "has no"))?,
                (_, true) => table.insert(&*key, value)?.then_some(()).ok_or_else(|| unmet(&key, "already has the"))?,
                _ => table.put(&*key, value)?,
            }
            done(&key)
        }
        Verb::Delete { key } => {
            let key = spelling.read(key)?;
            table.delete(&*key).and_then(|()| done(&key))
        }
        Verb::Scan { prefix, from, to, reverse, limit } => {
            let [prefix, from, to] = [prefix, from, to].map(|word| word.map(|word| spelling.read(word)).transpose());
            let range =
                (from?.map_or(Bound::Unbounded, Bound::Included), to?.map_or(Bound::Unbounded, Bound::Excluded));
            let scan = prefix?.map_or_else(|| table.scan::<Vec<u8>>(range), |prefix| table.scan_prefix(prefix));
            let scan = if reverse { scan.reverse() } else { scan }.limit(limit.unwrap_or(usize::MAX));
            if output.json {
                let rows = scan.map(|row| row.map(|(key, value)| spelling.json(&[("key", &key), ("value", &value)])));
                return output.either(&json!({ "rows": rows.collect::<Result<Vec<_>>>()? }), "");
            }
            let line =
                |(key, value): (Vec<u8>, Vec<u8>)| format!("{}\t{}\n", spelling.show(&key), spelling.show(&value));
            print_bytes(scan.map(|row| row.map(|row| line(row).into_bytes())))
        }
    }
}
