//! Which names a source can hold.

use crate::{Error, Result, address::Scheme};

/// Begins the name of a file that is still being written, in sources that have no atomic upload.
pub(crate) const TEMPORARY: &str = ".larder-upload-";
const NAME_MAX: usize = 255;

/// Why the source can't be asked for `name` as it is, if it can't.
fn fault(scheme: Scheme, name: &str) -> Option<&'static str> {
    if matches!(name, "" | "." | "..") || name.contains(['/', '\0']) {
        Some("it is not a file name")
    } else if (scheme.has_directories() || scheme == Scheme::Gcs) && name.starts_with(TEMPORARY) {
        Some("Larder keeps such names for files that it is uploading")
    } else {
        None
    }
}

/// Whether a name that the source lists can be shown in a directory.
pub(crate) fn is_visible(scheme: Scheme, name: &str) -> bool {
    fault(scheme, name).is_none() && name.len() <= NAME_MAX
}

/// Whether `key`, with or without a final slash, is made of visible names. Any other could lead out of the root.
pub(crate) fn is_reachable(scheme: Scheme, key: &str) -> bool {
    key.strip_suffix('/').unwrap_or(key).split('/').all(|name| is_visible(scheme, name))
}

/// The directory of `key`, with no final slash, and its name.
pub(crate) fn split(key: &str) -> (&str, &str) {
    key.rsplit_once('/').unwrap_or(("", key))
}

/// The key of `name` in the directory that holds `key`.
pub(crate) fn beside(key: &str, name: &str) -> String {
    format!("{}{name}", &key[..key.len() - split(key).1.len()])
}

/// A new hidden name, under which to write `key` until it is whole.
pub(crate) fn temporary(key: &str) -> String {
    format!("{}{:016x}", temporary_prefix(key), rand::random::<u64>())
}

/// What every `temporary` name for `key` begins with, so that those left by a crash can be found.
pub(crate) fn temporary_prefix(key: &str) -> String {
    format!("{TEMPORARY}{}-", &reqsign_core::hash::hex_sha256(key.as_bytes())[..16])
}

/// Refuses a new name that would not come back from the source as it went in.
pub(crate) fn check(scheme: Scheme, root: &str, parent_key: &str, name: &str) -> Result<()> {
    let altered = || match scheme {
        Scheme::File | Scheme::S3 => None,
        // Their listings are XML, which can't carry them.
        _ if name.contains(|c: char| c.is_ascii_control()) => Some("it has a control character"),
        Scheme::Azblob if name.ends_with('.') || name.contains('\\') => {
            Some("Azure drops a final dot, and turns a backslash into a slash")
        }
        Scheme::Webhdfs if name.contains(':') => Some("HDFS allows no colon"),
        _ => None,
    };
    if let Some(why) = fault(scheme, name).or_else(altered) {
        return Err(Error::Invalid(format!("the source can't store {name:?}: {why}; choose another name")));
    }
    let limit = if scheme.has_directories() { 4095 } else { 1023 };
    let parent = parent_key.trim_end_matches('/');
    // Leaves room for a directory marker's slash.
    let length = root.len() + parent.len() + usize::from(!parent.is_empty()) + name.len();
    if name.len() > NAME_MAX || length > limit {
        let message = format!("the source allows {NAME_MAX} bytes in a name and {limit} in a path; shorten {name:?}");
        return Err(Error::NameTooLong(message));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_that_would_lead_elsewhere_are_unreachable() {
        for key in ["", "/a", "a//b", "../a", "a/./b", "a/.."] {
            assert!(!is_reachable(Scheme::S3, key), "{key}");
        }
        for key in ["a", "a/b/", " a ", "...", "a?b#c%20"] {
            assert!(is_reachable(Scheme::S3, key), "{key}");
        }
    }

    #[test]
    fn new_names_must_survive_the_source() {
        let errno = |scheme, parent: &str, name: &str| {
            check(scheme, "root/", parent, name).err().map(|e| larder_protocol::Error::from(e).errno)
        };
        assert_eq!(errno(Scheme::S3, "a/", "b "), None);
        assert_eq!(errno(Scheme::Azblob, "a/", "b\r"), Some(libc::EINVAL));
        assert_eq!(errno(Scheme::File, "a/", "b\r"), None);
        assert_eq!(errno(Scheme::Azblob, "", "b."), Some(libc::EINVAL));
        assert_eq!(errno(Scheme::File, "", ".larder-upload-1"), Some(libc::EINVAL));
        assert_eq!(errno(Scheme::S3, &"a/".repeat(508), "bc"), None);
        assert_eq!(errno(Scheme::S3, &"a/".repeat(508), "bcd"), Some(libc::ENAMETOOLONG));
    }
}
