//! A failure's details, and their form in a gRPC status, which `ignite/v1/error.proto` describes.

use std::collections::HashMap;

use tonic::{Code, Status};
use tonic_types::{ErrorDetails, StatusExt};

use crate::api::{ErrorReason, ObjectKind};

const DOMAIN: &str = "ignite";
const REASON_PREFIX: &str = "ERROR_REASON_";
const KIND_PREFIX: &str = "OBJECT_KIND_";
/// Details repeat the message, and stock clients refuse more than 8 KiB of trailers.
const MAX_BYTES: usize = 3 << 10;

/// The default is no details.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Details {
    pub reason: ErrorReason,
    /// What the reason is about, and its name.
    pub object: Option<(ObjectKind, String)>,
    /// The stack's service that the failure is about, and the message without its name.
    pub service: Option<(String, String)>,
}

impl Details {
    /// Leaves the details out if they would make the status too large to be read at all.
    pub fn into_status(self, code: Code, message: String) -> Status {
        if self == Self::default() {
            return Status::new(code, message);
        }
        let mut metadata = HashMap::<String, String>::new();
        if let Some((kind, name)) = self.object {
            let kind = kind.as_str_name().trim_start_matches(KIND_PREFIX).to_lowercase();
            metadata.extend([("kind".into(), kind), ("name".into(), name)]);
        }
        if let Some((service, cause)) = self.service {
            metadata.extend([("service".into(), service), ("cause".into(), cause)]);
        }
        let reason = self.reason.as_str_name().trim_start_matches(REASON_PREFIX);
        let details = ErrorDetails::with_error_info(reason, DOMAIN, metadata);
        let status = Status::with_error_details(code, &message, details);
        if status.details().len() > MAX_BYTES { Status::new(code, message) } else { status }
    }

    /// What is damaged, or too new to be known, reads as absent.
    pub fn of(status: &Status) -> Self {
        let Some(mut info) = status.get_details_error_info().filter(|it| it.domain == DOMAIN)
        else {
            return Self::default();
        };
        let reason = ErrorReason::from_str_name(&format!("{REASON_PREFIX}{}", info.reason));
        let mut take = |key: &str| info.metadata.remove(key);
        let kind = take("kind").and_then(|kind| {
            ObjectKind::from_str_name(&format!("{KIND_PREFIX}{}", kind.to_uppercase()))
        });
        Self {
            reason: reason.unwrap_or_default(),
            object: kind.zip(take("name")),
            service: take("service").zip(take("cause")),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::option;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn the_wire_form_is_the_documented_one() {
        let object = Some((ObjectKind::ClientCert, "ops".into()));
        let details = Details { reason: ErrorReason::NoSuchObject, object, service: None };
        let status = details.into_status(Code::NotFound, "gone".into());
        let info = status.get_details_error_info().unwrap();
        assert_eq!([&info.domain, &info.reason], ["ignite", "NO_SUCH_OBJECT"]);
        assert_eq!([&info.metadata["kind"], &info.metadata["name"]], ["client_cert", "ops"]);
    }

    #[test]
    fn a_long_message_goes_whole_and_alone() {
        let details = Details { reason: ErrorReason::Taken, ..Details::default() };
        let status = details.into_status(Code::AlreadyExists, "x".repeat(MAX_BYTES));
        assert_eq!((status.message().len(), status.details().len()), (MAX_BYTES, 0));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn details_read_back(
            reason in 0..16_i32,
            object in option::of((0..16_i32, ".{0,40}")),
            service in option::of((".{0,40}", ".{0,40}")),
        ) {
            let details = Details {
                reason: ErrorReason::try_from(reason).unwrap_or_default(),
                object: object.and_then(|(kind, name)| Some((ObjectKind::try_from(kind).ok()?, name))),
                service,
            };
            let status = details.clone().into_status(Code::Aborted, "why".into());
            prop_assert_eq!(Details::of(&status), details);
        }

        #[test]
        fn noise_reads_as_no_details(bytes in vec(any::<u8>(), 0..64)) {
            let status = Status::with_details(Code::Aborted, "why", bytes.into());
            prop_assert_eq!(Details::of(&status), Details::default());
        }
    }
}
