//! Join tokens: `IGN1-<SHA-256 of the authority's certificate>-<secret>`, in hexadecimal.
//!
//! The hash lets a new node know the swarm before it gives away the secret.

use std::fmt;
use std::str::FromStr;

use bytes::Bytes;
use ignite_node_common::error::Error;
use ignite_node_common::system::random;
use ignite_proto::store::Cluster;
use ring::digest::{SHA256, digest};

const PREFIX: &str = "IGN1";
const SECRET_BYTES: usize = 16;

#[derive(Clone, PartialEq)]
pub struct Token {
    authority_hash: [u8; 32],
    pub secret: Bytes,
}

impl Token {
    pub fn new_secret() -> Bytes {
        Bytes::copy_from_slice(&random::<SECRET_BYTES>())
    }

    pub fn of(cluster: &Cluster) -> Self {
        Self { authority_hash: hash(&cluster.ca_certificate), secret: cluster.join_secret.clone() }
    }

    pub fn pins(&self, certificate: &[u8]) -> bool {
        hash(certificate) == self.authority_hash
    }
}

fn hash(certificate: &[u8]) -> [u8; 32] {
    let mut hash = [0; 32];
    hash.copy_from_slice(digest(&SHA256, certificate).as_ref());
    hash
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Token").finish_non_exhaustive()
    }
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{PREFIX}-{}-{}", hex::encode(self.authority_hash), hex::encode(&self.secret))
    }
}

impl FromStr for Token {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let parse = || {
            // Tokens get pasted from files, with their byte-order marks and line endings.
            let text = ignite_parse::text::trim(text);
            let (hash, secret) = text.strip_prefix(PREFIX)?.strip_prefix('-')?.split_once('-')?;
            let (mut authority_hash, mut bytes) = ([0; 32], [0; SECRET_BYTES]);
            hex::decode_to_slice(hash, &mut authority_hash).ok()?;
            hex::decode_to_slice(secret, &mut bytes).ok()?;
            Some(Self { authority_hash, secret: Bytes::copy_from_slice(&bytes) })
        };
        parse().ok_or_else(|| {
            Error::invalid(
                "invalid join token: copy the whole of it from `ignite swarm join-token`",
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn only_a_whole_token_parses(
            authority_hash: [u8; 32],
            secret: [u8; SECRET_BYTES],
            cut in 0usize..100,
            junk in "[^0-9a-fA-F\\s]{1,4}",
        ) {
            let token = Token { authority_hash, secret: Bytes::copy_from_slice(&secret) };
            let text = token.to_string();
            prop_assert_eq!(format!("\u{feff}{text}\r\n").parse::<Token>().unwrap(), token);
            prop_assert!(text[..cut].parse::<Token>().is_err());
            let damaged = format!("{}{junk}{}", &text[..cut + 1], &text[cut + 1..]);
            prop_assert!(damaged.parse::<Token>().is_err());
        }
    }
}
