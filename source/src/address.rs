//! What a source's URL says.

use std::{fmt, path::PathBuf};

use url::{Host, Url};

use crate::{Error, Result};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Scheme {
    S3,
    Gcs,
    Azblob,
    Oss,
    Webhdfs,
    Webdav,
    Http,
    File,
}

const SCHEMES: [(&str, Scheme); 9] = [
    ("s3", Scheme::S3),
    ("gs", Scheme::Gcs),
    ("azblob", Scheme::Azblob),
    ("oss", Scheme::Oss),
    ("webhdfs", Scheme::Webhdfs),
    ("webdav", Scheme::Webdav),
    ("http", Scheme::Http),
    ("https", Scheme::Http),
    ("file", Scheme::File),
];

impl Scheme {
    pub fn has_buckets(self) -> bool {
        matches!(self, Self::S3 | Self::Gcs | Self::Azblob | Self::Oss)
    }

    /// Directories exist by themselves, rather than as the prefixes of keys.
    pub fn has_directories(self) -> bool {
        matches!(self, Self::Webhdfs | Self::Webdav | Self::File)
    }
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(SCHEMES.iter().find(|(_, scheme)| scheme == self).map_or("", |(word, _)| word))
    }
}

#[derive(Debug, PartialEq)]
pub(crate) struct Address {
    pub scheme: Scheme,
    /// Empty unless the scheme has buckets.
    pub bucket: String,
    /// The server that the URL names, if it names one.
    pub server: Option<Url>,
    /// Empty, or with a final slash and no leading one.
    pub root: String,
}

/// The directory that `url` names, if it is a `file://` URL or a bare path.
pub fn local_path(url: &str) -> Option<PathBuf> {
    match url.split_once("://") {
        Some((scheme, path)) if scheme.eq_ignore_ascii_case("file") => Some(path.into()),
        Some((scheme, _)) if !scheme.contains('/') => None,
        _ => Some(url.into()),
    }
}

impl Address {
    /// For anything but a local path. Messages don't repeat the URL, which may hold a password.
    pub fn parse(url: &str) -> Result<Self> {
        let (word, rest) = url.split_once("://").unwrap_or_default();
        let Some(&(word, scheme)) = SCHEMES.iter().find(|(known, _)| known.eq_ignore_ascii_case(word)) else {
            let known = SCHEMES.map(|(word, _)| word).join(", ");
            return Err(Error::Invalid(format!("unknown source scheme {word:?}; use one of {known}, or a directory")));
        };
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        if scheme.has_buckets() {
            if authority.is_empty() || !authority.chars().all(|c| c.is_ascii_alphanumeric() || "-._$".contains(c)) {
                let form = format!("write {word}://BUCKET/PREFIX, and give the endpoint and keys apart from it");
                return Err(Error::Invalid(format!("the source URL has no valid bucket name; {form}")));
            }
            return Ok(Self { scheme, bucket: authority.into(), server: None, root: root(path)? });
        }
        if path.contains(['?', '#']) {
            return Err(Error::Invalid("the source URL has a query or fragment; give the URL of a directory".into()));
        }
        let server = match scheme {
            Scheme::Http => Some(endpoint(&format!("{word}://{authority}"))?),
            _ if authority.is_empty() => None,
            _ => {
                let plain = endpoint(&format!("http://{authority}"))?;
                let secure = scheme == Scheme::Webdav && !is_loopback(&plain) && !authority.ends_with(":80");
                Some(if secure { endpoint(authority)? } else { plain })
            }
        };
        Ok(Self { scheme, bucket: String::new(), server, root: root(&opendal::raw::percent_decode_path(path))? })
    }
}

fn root(path: &str) -> Result<String> {
    let names = path.split('/').filter(|name| !name.is_empty());
    if names.clone().any(|name| matches!(name, "." | "..")) {
        return Err(Error::Invalid("the source URL has . or .. in its path; write the path out".into()));
    }
    Ok(names.flat_map(|name| [name, "/"]).collect())
}

/// A server's URL. One with no scheme gets https.
pub(crate) fn endpoint(text: &str) -> Result<Url> {
    let bad = |why: &str| Error::Invalid(format!("the source's endpoint {why}; write it like https://host:9000"));
    let text = if text.contains("://") { text.to_owned() } else { format!("https://{text}") };
    let url = Url::parse(&text).map_err(|error| bad(&format!("is not a URL ({error})")))?;
    if !matches!(url.scheme(), "http" | "https") {
        Err(bad("is neither http nor https"))
    } else if !url.username().is_empty() || url.password().is_some() || url.query().is_some() {
        Err(bad("has a user, password or query, which belong in the credentials"))
    } else {
        Ok(url)
    }
}

pub(crate) fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        host => host == Some(Host::Domain("localhost")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_name_a_bucket_or_a_server_and_a_root() {
        for (url, bucket, server, root) in [
            ("s3://data", "data", None, ""),
            ("gs://data//a%20b/c/", "data", None, "a%20b/c/"),
            ("https://files.test/a%20b", "", Some("https://files.test/"), "a b/"),
            ("webdav://files.test/a", "", Some("https://files.test/"), "a/"),
            ("webdav://127.0.0.1:81", "", Some("http://127.0.0.1:81/"), ""),
            ("webhdfs://name.test:9870/a", "", Some("http://name.test:9870/"), "a/"),
        ] {
            let address = Address::parse(url).unwrap();
            let found = (&*address.bucket, address.server.as_ref().map(Url::as_str), &*address.root);
            assert_eq!(found, (bucket, server, root), "{url}");
        }
        assert_eq!(local_path("file:///a/b"), Some("/a/b".into()));
        assert_eq!(local_path("./a://b"), Some("./a://b".into()));
        assert_eq!(local_path("s3://a"), None);
    }

    #[test]
    fn a_bad_url_is_refused_without_repeating_it() {
        for url in
            ["ftp://hunter2", "s3://me:hunter2@b", "https://me:hunter2@h/", "http://h/?k=hunter2", "s3://b/../hunter2"]
        {
            let error = larder_protocol::Error::from(Address::parse(url).unwrap_err());
            assert!(error.errno == libc::EINVAL && !error.message.contains("hunter2"), "{url}: {error}");
        }
    }

    proptest::proptest! {
        #[test]
        fn a_final_slash_changes_nothing_and_no_root_leads_upwards(
            url in "(s3|gs|http|webdav)://[a-z:@.0-9]{0,6}(/|\\.|%2e|%2F|%|[a-z ?#]|\\PC){0,10}",
        ) {
            let parts = |url: &str| Address::parse(url).ok().map(|found| (found.bucket, found.server, found.root));
            assert_eq!(parts(&url), parts(&format!("{url}/")));
            let root = parts(&url).unwrap_or_default().2;
            assert!(root.split_terminator('/').all(|name| !["", ".", ".."].contains(&name)), "{root}");
        }
    }
}
