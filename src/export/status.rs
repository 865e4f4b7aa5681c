//! The one place where the pool's errors become NVMe statuses.

use crate::base::error::Error;
use crate::wire::{Status, kv};

pub fn for_volume(error: &Error) -> Status {
    match error {
        Error::Full => Status::CAPACITY_EXCEEDED,
        error if error.is_media_error() => Status::UNRECOVERED_READ,
        Error::Invalid(_) | Error::Limit { .. } => Status::INVALID_FIELD,
        Error::NotFound { .. } => Status::INVALID_NAMESPACE,
        Error::Closed => Status::NOT_READY,
        _ => Status::INTERNAL_ERROR,
    }
}

pub fn for_table(error: &Error) -> Status {
    match error {
        Error::Conflict { .. } => Status::INTERRUPTED,
        error if error.is_media_error() => kv::UNRECOVERED,
        error => for_volume(error),
    }
}
