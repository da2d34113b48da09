//! Join tokens. The node's one file is compiled here, which spares a build of the whole node.

#[allow(dead_code, reason = "only its parser is used")]
#[path = "../../../node/cluster/src/identity/token.rs"]
mod token;

use ignite_proto::store::Cluster;
use ignite_seeded::Target;

use self::token::Token;

pub const TARGET: Target = Target { name: "token", seeds, run };

fn seeds() -> Vec<Vec<u8>> {
    let token = Token::of(&Cluster { join_secret: Token::new_secret(), ..Cluster::default() });
    vec![token.to_string().into(), format!("\u{feff} {token}\r\n").into()]
}

fn run(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    let Ok(token) = text.parse::<Token>() else { return false };
    let spelling = text.trim_start_matches('\u{feff}').trim();
    assert!(token.to_string().eq_ignore_ascii_case(spelling), "it took {text:?} for {token}");
    true
}

pub mod error {
    pub struct Error;

    impl Error {
        pub fn invalid(_message: &str) -> Self {
            Self
        }
    }
}

pub mod system {
    /// Fixed, so that the seeds are.
    pub fn random<const N: usize>() -> [u8; N] {
        [0xa7; N]
    }
}
