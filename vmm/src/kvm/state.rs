//! What each part uses to save its state, and to check what it is given back.

use std::fmt::Display;

use bytes::Bytes;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::Error;

pub fn check_version(what: &str, found: u32, newest: u32) -> Result<(), Error> {
    match found {
        0 => Err(damaged(what)),
        _ if found > newest => Err(Error::Restore(format!(
            "the state of its {what} has version {found}, and this Ignite reads up to {newest}; \
             upgrade this node"
        ))),
        _ => Ok(()),
    }
}

pub fn check_same<T: PartialEq + Display>(what: &str, saved: T, here: T) -> Result<(), Error> {
    if saved == here {
        return Ok(());
    }
    Err(Error::Restore(format!("it was saved with {saved} {what}, but this machine has {here}")))
}

pub fn damaged(what: &str) -> Error {
    Error::Restore(format!("the state of its {what} is damaged"))
}

/// For `map_err`: KVM did not accept this part of the state.
pub fn refused<E: Display>(what: &str) -> impl FnOnce(E) -> Error {
    move |error| Error::Restore(format!("this host refuses its {what}: {error}"))
}

pub fn encode<T: IntoBytes + Immutable>(value: &T) -> Bytes {
    Bytes::copy_from_slice(value.as_bytes())
}

pub fn decode<T: FromBytes>(what: &str, bytes: &[u8]) -> Result<T, Error> {
    T::read_from_bytes(bytes).map_err(|_| damaged(what))
}
