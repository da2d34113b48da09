//! Lists in pages.
//!
//! A token holds the sort key of the last item given, so any node can go on from it, and an item
//! that is there throughout is given exactly once, whatever else comes and goes.

use ignite_node_common::error::{Error, Result};
use ignite_proto::api::Filter;
use ignite_swarm::filter::{Filtered, Filters};

const TOKEN_VERSION: &str = "1";

/// Sorts by `key`, which must differ for each item. Returns one page, and the next one's token.
pub fn page<T>(
    items: impl IntoIterator<Item = T>,
    (size, token): (u32, &str),
    key: impl Fn(&T) -> String,
) -> Result<(Vec<T>, String)> {
    let after = (!token.is_empty()).then(|| {
        let after = token.strip_prefix(TOKEN_VERSION).and_then(|digits| hex::decode(digits).ok());
        after.ok_or_else(|| Error::invalid("the page token is not one that a list gave"))
    });
    let after = after.transpose()?;
    let keyed = items.into_iter().map(|item| (key(&item).into_bytes(), item));
    let mut rest: Vec<_> = keyed.filter(|(key, _)| Some(key) > after.as_ref()).collect();
    rest.sort_unstable_by(|a, b| a.0.cmp(&b.0));
    let mut next = String::new();
    if (1..rest.len()).contains(&(size as usize)) {
        rest.truncate(size as usize);
        next = format!("{TOKEN_VERSION}{}", hex::encode(&rest[rest.len() - 1].0));
    }
    Ok((rest.into_iter().map(|(_, item)| item).collect(), next))
}

/// One page of the items that pass `filters`, each as `describe` shows it.
pub fn filtered_page<T: Copy, I: Filtered>(
    items: impl IntoIterator<Item = T>,
    filters: &[Filter],
    asked: (u32, &str),
    key: impl Fn(&T) -> String,
    describe: impl Fn(T) -> I,
) -> Result<(Vec<I>, String)> {
    let filters = Filters::new(filters)?;
    let passes = |item: &T| filters.is_empty() || filters.accepts(&describe(*item));
    let (found, next) = page(items.into_iter().filter(passes), asked, key)?;
    Ok((found.into_iter().map(&describe).collect(), next))
}

/// The paging fields of any list's request.
macro_rules! asked {
    ($request:expr) => {
        ($request.page_size, $request.page_token.as_str())
    };
}
pub(crate) use asked;

#[cfg(test)]
mod tests {
    use proptest::collection::{btree_set, vec};
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn what_stays_is_given_once_while_the_rest_changes(
            steady in btree_set("[a-c]{0,3}", 0..20),
            passing in vec(btree_set("[a-c]{0,2}x", 0..5), 1..5),
            size in 0..6u32,
        ) {
            let (mut given, mut token) = (Vec::new(), String::new());
            for others in passing.iter().cycle() {
                let (items, next) = page(others.union(&steady), (size, &token), |it| it.to_string())?;
                prop_assert!(size == 0 || items.len() <= size as usize);
                given.extend(items.into_iter().filter(|item| !item.ends_with('x')));
                if next.is_empty() {
                    break;
                }
                token = next;
            }
            prop_assert_eq!(given, Vec::from_iter(&steady));
        }
    }
}
