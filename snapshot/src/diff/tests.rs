//! Disks made by `debugfs`, and what differs between them. A real guest's are in the `*_history` suites.

use super::Budget;
use super::fuzz::{compare, disks, sound};

#[test]
fn whiteouts_opaque_folders_redirects_and_the_journal_are_followed() {
    let mut changes = compare(Budget::default(), sound(), |_, _, _| ()).unwrap();
    // Its owner and mode are those of whoever runs the test in the image, and root's on the disk.
    changes.retain(|change| change != "Changed /b");
    let expected = "Removed /a/long, Removed /a, Removed /b/empty, Added /c/long, Added /c, \
                    Added /link, Added /null";
    assert_eq!(changes.join(", "), expected);
}

#[test]
fn a_folder_within_itself_is_refused() {
    let (image, [before, after]) = disks(["mkdir upper", "link upper upper/again"]);
    let error = compare(Budget::default(), [&image, &before, &after], |_, _, _| ()).unwrap_err();
    assert!(error.to_string().contains("128 deep"), "{error}");
}
