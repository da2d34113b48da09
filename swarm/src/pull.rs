//! Which images a request must have pulled, by its policy.

use std::collections::BTreeSet;

use ignite_proto::api::{Pull, PullPolicy, VmSpec};

use crate::Reject;
use crate::spec::within;

const MAX_REGISTRIES: usize = 64;
const MAX_PULLED: usize = 1000;

#[derive(Debug, PartialEq)]
pub struct NeededPull<'a> {
    pub image: &'a str,
    /// The swarm has no image of that name.
    pub is_missing: bool,
    /// In a stack, the first service that runs it.
    pub service: Option<&'a str>,
}

/// Each of `specs` comes with its service, if that is a stack's. An image is given once.
pub fn plan_pulls<'a>(
    pull: &'a Pull,
    specs: &[(Option<&'a str>, &'a VmSpec)],
    is_missing: impl Fn(&VmSpec) -> bool,
) -> Result<Vec<NeededPull<'a>>, Reject> {
    within("the number of registries", pull.credentials.len(), 0, MAX_REGISTRIES, "")?;
    within("the number of pulled images", pull.pulled.len(), 0, MAX_PULLED, "")?;
    let policy = PullPolicy::try_from(pull.policy)
        .map_err(|_| Reject::Invalid("no such pull policy".into()))?;
    let mut seen = BTreeSet::from_iter(&pull.pulled);
    let named = specs.iter().filter(|(_, spec)| !spec.no_agent && seen.insert(&spec.image));
    let pulls = named.map(|&(service, spec)| NeededPull {
        image: &spec.image,
        is_missing: is_missing(spec),
        service,
    });
    let is_needed = |pull: &NeededPull| match policy {
        PullPolicy::Missing => pull.is_missing,
        PullPolicy::Always => true,
        PullPolicy::Never => false,
    };
    Ok(pulls.filter(is_needed).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// For each pull, its service, and whether the image is missing.
    fn plan(policy: i32, pulled: &[&str]) -> Result<Vec<String>, Reject> {
        let spec = |image: &str| VmSpec {
            image: image.into(),
            no_agent: image.is_empty(),
            ..VmSpec::default()
        };
        let specs = ["held", "absent", "", "absent"].map(spec);
        let specs = Vec::from_iter(["a", "b", "bare", "c"].map(Some).into_iter().zip(&specs));
        let pulled = pulled.iter().map(ToString::to_string).collect();
        let pull = Pull { policy, pulled, ..Pull::default() };
        let pulls = plan_pulls(&pull, &specs, |spec| spec.image != "held")?;
        Ok(pulls.iter().map(|it| format!("{} {}", it.service.unwrap(), it.is_missing)).collect())
    }

    #[test]
    fn each_policy_pulls_its_images_once() {
        assert_eq!(plan(PullPolicy::Missing.into(), &[]).unwrap(), ["b true"]);
        assert_eq!(plan(PullPolicy::Always.into(), &[]).unwrap(), ["a false", "b true"]);
        assert_eq!(plan(PullPolicy::Never.into(), &[]).unwrap(), [""; 0]);
    }

    #[test]
    fn what_the_caller_has_pulled_is_not_asked_for_again() {
        assert_eq!(plan(PullPolicy::Always.into(), &["held"]).unwrap(), ["b true"]);
        assert_eq!(plan(PullPolicy::Missing.into(), &["absent"]).unwrap(), [""; 0]);
        assert!(plan(0, &["held"; 1001]).unwrap_err().to_string().contains("0 to 1000"));
    }

    #[test]
    fn a_policy_from_a_later_release_is_not_taken_for_the_default() {
        assert_eq!(plan(3, &[]), Err(Reject::Invalid("no such pull policy".into())));
    }
}
