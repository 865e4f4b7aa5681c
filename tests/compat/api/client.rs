//! The client of a running server.

use std::fmt::Debug;
use std::marker::PhantomData;
use std::ops::RangeBounds;
use std::path::PathBuf;
use std::time::Duration;

use wearless::{Batch, Client, ClientOptions, RemoteScan, RemoteTable, Result};

use super::{Plain, type_of};

implement!(Client, RemoteTable => Plain + Clone + Debug);
implement!(ClientOptions => Plain + Clone + Debug + Eq);
implement!(RemoteScan => Plain + Debug + Iterator<Item = Result<(Vec<u8>, Vec<u8>)>>);

fields!(ClientOptions {
    address: String,
    nqn: Option<String>,
    host_nqn: Option<String>,
    secret_file: Option<PathBuf>,
    controller_secret_file: Option<PathBuf>,
    tls_key_file: Option<PathBuf>,
    timeout: Duration,
});

const _: fn(&ClientOptions) -> Result<Client> = Client::connect;
const _: fn(&Client) -> Result<Vec<RemoteTable>> = Client::tables;
const _: fn(&Client, &str) -> Result<RemoteTable> = Client::table;
const _: fn(&RemoteTable) -> &str = RemoteTable::name;
const _: fn(&RemoteTable, Batch) -> Result<()> = RemoteTable::write;
const _: fn(RemoteScan) -> RemoteScan = RemoteScan::reverse;
const _: fn(RemoteScan, usize) -> RemoteScan = RemoteScan::limit;

fn generic_functions<A: ToString, K: Into<Vec<u8>>, V: Into<Vec<u8>>, B: AsRef<[u8]>, R: RangeBounds<B>>() {
    let _: fn(A) -> ClientOptions = ClientOptions::new;
    let _: fn(&RemoteTable, K) -> Result<Option<Vec<u8>>> = RemoteTable::get;
    let _: fn(&RemoteTable, K) -> Result<bool> = RemoteTable::contains;
    let _: fn(&RemoteTable, K, V) -> Result<()> = RemoteTable::put;
    let _: fn(&RemoteTable, K, V) -> Result<bool> = RemoteTable::insert;
    let _: fn(&RemoteTable, K, V) -> Result<bool> = RemoteTable::replace;
    let _: fn(&RemoteTable, K) -> Result<()> = RemoteTable::delete;
    let _: fn(&RemoteTable, R) -> RemoteScan = RemoteTable::scan::<B>;
    let _: fn(&RemoteTable, B) -> RemoteScan = RemoteTable::scan_prefix;
}
