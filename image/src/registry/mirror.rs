//! A registry that is asked for Docker Hub's images before Docker Hub is.

use std::str::FromStr;

use crate::error::{Error, invalid};
use crate::reference::parse_registry;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mirror {
    pub(crate) registry: String,
    /// It was given with `http://`.
    pub(crate) is_insecure: bool,
}

impl FromStr for Mirror {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let (scheme, host) = text.trim().split_once("://").unwrap_or(("https", text.trim()));
        let host = host.trim_end_matches('/');
        if !["http", "https"].contains(&scheme) || host.is_empty() || host.contains(['/', '@']) {
            return Err(invalid!("expected https://HOST[:PORT], with no path or password"));
        }
        Ok(Self { registry: parse_registry(host)?, is_insecure: scheme == "http" })
    }
}
