//! Telling versions of an object apart.

use larder_protocol::pb::Object;

pub(crate) const SECOND: i64 = 1_000_000_000;

/// Whether two descriptions are of the same bytes. The keys don't count.
pub fn same_version(a: &Object, b: &Object) -> bool {
    if a.size != b.size {
        return false;
    }
    if !a.etag.is_empty() && !b.etag.is_empty() {
        return bare_etag(&a.etag) == bare_etag(&b.etag);
    }
    // HTTP headers carry whole seconds, where a listing may carry more.
    let coarse = a.mtime % SECOND == 0 || b.mtime % SECOND == 0;
    if coarse { a.mtime.div_euclid(SECOND) == b.mtime.div_euclid(SECOND) } else { a.mtime == b.mtime }
}

/// Servers quote an ETag in headers, and some don't in listings.
pub(crate) fn bare_etag(etag: &str) -> &str {
    etag.strip_prefix("W/").unwrap_or(etag).trim_matches('"')
}

#[cfg(test)]
mod tests {
    use super::*;

    fn object(size: u64, etag: &str, mtime: i64) -> Object {
        Object { key: String::new(), size, etag: etag.into(), mtime }
    }

    #[test]
    fn an_etag_decides_where_there_is_one() {
        assert!(same_version(&object(1, "\"a\"", 5), &object(1, "a", 9 * SECOND)));
        assert!(!same_version(&object(1, "a", 5), &object(1, "b", 5)));
        assert!(!same_version(&object(1, "a", 5), &object(2, "a", 5)));
    }

    #[test]
    fn times_are_compared_at_the_coarser_precision() {
        assert!(same_version(&object(1, "", 3 * SECOND), &object(1, "a", 3 * SECOND + 7)));
        assert!(!same_version(&object(1, "", 3 * SECOND + 1), &object(1, "", 3 * SECOND + 7)));
        assert!(!same_version(&object(1, "", 4 * SECOND), &object(1, "", 3 * SECOND + 7)));
    }
}
