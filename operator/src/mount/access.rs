//! What a tenant's source may reach. Links and endpoints are checked where they are followed, by these grants.

use std::path::{Component, Path};

use larder_crds::Access;
use larder_protocol::policy::SourceSpec;

use crate::{Problem, Result};

pub fn grant(source: &mut SourceSpec, access: &Access, has_secret: bool) -> Result<()> {
    source.needs_credentials = has_secret;
    source.link_local = access.ambient_credentials;
    let is_word = |scheme: &str| !scheme.is_empty() && scheme.chars().all(|c| c.is_ascii_alphanumeric());
    let Some((scheme, rest)) = source.url.split_once("://").filter(|(scheme, _)| is_word(scheme)) else {
        let message = "spec.source.url: has no scheme; write it like s3://bucket/prefix or file:///mnt/data";
        return Err(Problem::fault("InvalidSpec", message));
    };
    if !scheme.eq_ignore_ascii_case("file") {
        source.ambient_credentials = access.ambient_credentials && !has_secret;
        return Ok(());
    }
    let path = Path::new(rest);
    let plain = !path.components().any(|part| part == Component::ParentDir);
    if plain && access.file_roots.iter().any(|root| path.starts_with(root)) {
        return Ok(());
    }
    let remedy = "an administrator can add its folder to the CacheCluster's spec.access.fileRoots";
    Err(Problem::fault("AccessDenied", format!("spec.source.url: this path is not open to CacheMounts; {remedy}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn granted(url: &str, ambient: bool, has_secret: bool) -> Result<SourceSpec> {
        let mut access = Access::default();
        (access.file_roots, access.ambient_credentials) = (vec!["/mnt/nfs/".into()], ambient);
        let mut source = SourceSpec { url: url.into(), ..SourceSpec::default() };
        grant(&mut source, &access, has_secret).map(|()| source)
    }

    #[test]
    fn files_must_be_under_a_root() {
        for url in ["file:///mnt/nfs", "FILE:///mnt/nfs/a/"] {
            assert!(!granted(url, true, false).unwrap().ambient_credentials, "that would let links lead out");
        }
        for url in ["file:///mnt", "file:///mnt/nfs2", "File:///mnt/nfs/../x", "file://mnt/nfs", "/mnt/nfs", "/a://b"] {
            assert!(granted(url, true, false).is_err(), "{url}");
        }
    }

    #[test]
    fn the_clusters_identity_needs_access_and_no_secret() {
        let flags = |ambient, has_secret| {
            let source = granted("s3://data", ambient, has_secret).unwrap();
            (source.ambient_credentials, source.link_local, source.needs_credentials)
        };
        assert_eq!(flags(false, false), (false, false, false));
        assert_eq!(flags(false, true), (false, false, true));
        assert_eq!(flags(true, false), (true, true, false));
        assert_eq!(flags(true, true), (false, true, true));
    }
}
