//! Seals the values of secrets and configs before they are proposed.
//!
//! The key is made with the swarm and handed to each node as it joins. It is in a file of its own, and
//! never in the log, a snapshot or a backup. A sealed value is a format byte, a nonce, and the value
//! under ChaCha20-Poly1305, bound to its id and version.

use std::path::Path;

use bytes::Bytes;
use ignite_node_common::error::{Context, Error, Result};
use ignite_node_common::system::random;
use ignite_proto::store::Secret;
use ignite_swarm::secret::{key_of, kind_of};
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};

const FORMAT: u8 = 1;
const KEY_PREFIX: &str = "IGNITE-KEY-1-";

pub struct SecretsKey {
    /// As it is stored.
    pub text: Bytes,
    cipher: LessSafeKey,
}

impl SecretsKey {
    pub fn generate() -> Bytes {
        format!("{KEY_PREFIX}{}\n", hex::encode(random::<32>())).into()
    }

    pub fn parse(text: Bytes) -> Result<Self> {
        // Whatever an editor has made of the file, its ASCII is the same.
        let plain: Vec<u8> = text.iter().copied().filter(u8::is_ascii_graphic).collect();
        let bytes = plain.strip_prefix(KEY_PREFIX.as_bytes()).and_then(|it| hex::decode(it).ok());
        let key = bytes.and_then(|bytes| UnboundKey::new(&CHACHA20_POLY1305, &bytes).ok());
        let key = key.ok_or_else(|| Error::invalid("that is not a swarm's secrets.key"))?;
        Ok(Self { text, cipher: LessSafeKey::new(key) })
    }

    pub fn load(path: &Path) -> Result<Self> {
        let text = std::fs::read(path).map_err(Error::from);
        let doing = format!("cannot read {} (any other node has a copy)", path.display());
        text.and_then(|text| Self::parse(text.into())).context(doing)
    }

    pub fn seal(&self, mut secret: Secret, value: &[u8]) -> Result<Secret> {
        let (nonce, mut data) = (random::<NONCE_LEN>(), value.to_vec());
        let (once, bound) = (Nonce::assume_unique_for_key(nonce), Aad::from(key_of(&secret)));
        self.cipher.seal_in_place_append_tag(once, bound, &mut data).map_err(Error::internal)?;
        secret.sealed = [&[FORMAT], &nonce[..], &data].concat().into();
        Ok(secret)
    }

    pub fn open(&self, secret: &Secret) -> Result<Bytes> {
        let (kind, name) = (kind_of(secret.config), &secret.name);
        if secret.sealed.is_empty() {
            return Err(Error::conflict(format!(
                "the {kind} {name} was restored without its value; run `ignite {kind} update`"
            )));
        }
        let open = || {
            let (nonce, data) = secret.sealed.strip_prefix(&[FORMAT])?.split_first_chunk()?;
            let (once, mut data) = (Nonce::assume_unique_for_key(*nonce), data.to_vec());
            let value =
                self.cipher.open_in_place(once, Aad::from(key_of(secret)), &mut data).ok()?;
            Some(Bytes::copy_from_slice(value))
        };
        open().ok_or_else(|| {
            Error::conflict(format!("the {kind} {name} was sealed with another key"))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_opens_only_with_its_key_and_in_its_place() {
        let [ours, theirs] = [(); 2].map(|()| SecretsKey::parse(SecretsKey::generate()).unwrap());
        let secret = Secret { id: "a".into(), version: 1, ..Secret::default() };
        let sealed = ours.seal(secret, b"hunter2").unwrap();
        assert!(!sealed.sealed.windows(7).any(|bytes| bytes == b"hunter2"));
        assert_eq!(ours.open(&sealed).unwrap(), "hunter2");
        assert!(theirs.open(&sealed).is_err());
        assert!(ours.open(&Secret { version: 2, ..sealed }).is_err());
    }
}
