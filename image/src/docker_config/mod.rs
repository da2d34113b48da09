//! Registry credentials, kept where Docker keeps them so that one login serves both.
//!
//! The file is `$DOCKER_CONFIG/config.json`, or else `~/.docker/config.json`. It holds credentials
//! under `auths`, or names a helper program that does. All functions here block.

pub(crate) mod file;
pub(crate) mod helper;

use file::ConfigFile;

use crate::error::Error;
use crate::reference::{Reference, parse_registry};
use crate::registry::Credentials;

/// The user's credentials for the image's registry, if there are any.
pub fn credentials_for(reference: &Reference) -> Result<Option<Credentials>, Error> {
    match file::default_path() {
        Ok(path) => ConfigFile::read(path)?.get(reference.registry()),
        // With no home there is no file, and public images should still be pulled.
        Err(_) => Ok(None),
    }
}

/// Records credentials for `registry`, a host or URL. The rest of the file is kept.
pub fn store(registry: &str, credentials: &Credentials) -> Result<(), Error> {
    ConfigFile::read(file::default_path()?)?.store(&parse_registry(registry)?, credentials)
}

/// Forgets the credentials for `registry`, and says whether there were any.
pub fn erase(registry: &str) -> Result<bool, Error> {
    ConfigFile::read(file::default_path()?)?.erase(&parse_registry(registry)?)
}
