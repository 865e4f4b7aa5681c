//! `Error` and `Result`. `Error` may gain variants, and its variants may not gain fields.

use std::fmt::{Debug, Display};

use wearless::{Error, Result};

use super::Plain;

implement!(Error => Plain + Clone + Debug + Display + Eq + std::error::Error);

const _: fn(Result<u8>) -> std::result::Result<u8, Error> = |result| result;
const _: fn(Result<u8, i8>) -> std::result::Result<u8, i8> = |result| result;
const _: fn(&Error) -> bool = Error::is_media_error;

const _: [fn(String) -> Error; 3] = [Error::Config, Error::Setup, Error::Invalid];
const _: fn(&'static str, u64, u64) -> Error = |what, actual, limit| Error::Limit { what, actual, limit };
const _: fn(&'static str, String) -> Error = |kind, name| Error::NotFound { kind, name };
const _: fn(&'static str, String) -> Error = |kind, name| Error::Exists { kind, name };
const _: fn(String, Vec<u8>) -> Error = |table, key| Error::Conflict { table, key };
const _: fn(String, String) -> Error = |what, why| Error::Damaged { what, why };
const _: fn(String, u64, String) -> Error = |device, offset, cause| Error::Unreadable { device, offset, cause };
const _: fn(String, &'static str, String) -> Error =
    |device, operation, cause| Error::Device { device, operation, cause };
const _: fn(String, String) -> Error = |server, cause| Error::Connection { server, cause };
const _: [Error; 2] = [Error::Full, Error::Closed];
