//! The options and credentials that each scheme takes.

use std::collections::BTreeMap;

use larder_protocol::{pb::Credentials, policy::SourceSpec};

use crate::{
    Error, Result,
    address::Scheme::{self, *},
};

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Text,
    /// `true` or `false`.
    Flag,
    /// Chooses among the machine's own files and identities.
    Ambient,
    Secret,
}
use Kind::*;

/// OpenDAL's name, then other spellings. Case doesn't count.
type Known = (&'static [&'static str], Kind, &'static [Scheme]);

const KNOWN: &[Known] = &[
    (&["endpoint", "aws_endpoint_url", "aws_endpoint"], Text, &[S3]),
    (&["endpoint"], Text, &[Gcs, Azblob, Oss, Webhdfs, Webdav]),
    (&["region", "aws_region", "aws_default_region"], Text, &[S3]),
    (&["region"], Text, &[Oss]),
    (&["skip_signature", "allow_anonymous"], Flag, &[S3, Gcs, Azblob, Oss]),
    (&["access_key_id", "aws_access_key_id"], Secret, &[S3]),
    (&["secret_access_key", "aws_secret_access_key"], Secret, &[S3]),
    (&["session_token", "aws_session_token"], Secret, &[S3]),
    (&["profile"], Ambient, &[S3]),
    (&["disable_config_load"], Flag, &[S3, Gcs]),
    (&["disable_ec2_metadata"], Flag, &[S3]),
    (&["role_arn"], Text, &[S3]),
    (&["role_session_name"], Text, &[S3]),
    (&["external_id"], Text, &[S3]),
    (&["enable_virtual_host_style"], Flag, &[S3]),
    (&["enable_request_payer"], Flag, &[S3]),
    (&["disable_list_objects_v2"], Flag, &[S3]),
    (&["checksum_algorithm"], Text, &[S3]),
    (&["default_acl"], Text, &[S3]),
    (&["default_storage_class"], Text, &[S3, Gcs]),
    (&["server_side_encryption"], Text, &[S3, Oss]),
    (&["server_side_encryption_aws_kms_key_id"], Text, &[S3]),
    (&["server_side_encryption_customer_algorithm"], Text, &[S3]),
    (&["server_side_encryption_customer_key"], Secret, &[S3]),
    (&["server_side_encryption_customer_key_md5"], Secret, &[S3]),
    (&["credential", "google_service_account_key", "key.json"], Secret, &[Gcs]),
    (&["token"], Secret, &[Gcs, Webdav, Http]),
    (&["credential_path"], Ambient, &[Gcs]),
    (&["service_account"], Ambient, &[Gcs]),
    (&["disable_vm_metadata"], Flag, &[Gcs]),
    (&["scope"], Text, &[Gcs]),
    (&["predefined_acl"], Text, &[Gcs]),
    (&["account_name", "azure_storage_account_name", "azure_storage_account"], Text, &[Azblob]),
    (&["account_key", "azure_storage_account_key", "azure_storage_key"], Secret, &[Azblob]),
    (&["sas_token", "azure_storage_sas_token"], Secret, &[Azblob]),
    (&["encryption_algorithm"], Text, &[Azblob]),
    (&["encryption_key"], Secret, &[Azblob]),
    (&["encryption_key_sha256"], Secret, &[Azblob]),
    (&["access_key_id", "alibaba_cloud_access_key_id", "oss_access_key_id"], Secret, &[Oss]),
    (&["access_key_secret", "alibaba_cloud_access_key_secret", "oss_access_key_secret"], Secret, &[Oss]),
    (&["security_token", "alibaba_cloud_security_token", "oss_session_token"], Secret, &[Oss]),
    (&["addressing_style"], Text, &[Oss]),
    (&["server_side_encryption_key_id"], Text, &[Oss]),
    (&["user_name"], Text, &[Webhdfs]),
    (&["delegation"], Secret, &[Webhdfs]),
    (&["disable_list_batch"], Flag, &[Webhdfs]),
    (&["username"], Text, &[Webdav, Http]),
    (&["password"], Secret, &[Webdav, Http]),
];

/// Each is useless without the other.
const PAIRS: [(Scheme, [&str; 2]); 2] =
    [(S3, ["access_key_id", "secret_access_key"]), (Oss, ["access_key_id", "access_key_secret"])];

fn is_named((names, ..): &Known, name: &str) -> bool {
    names.iter().any(|known| known.eq_ignore_ascii_case(name))
}

/// Separates what may be stored in a `SourceSpec` from what must travel as credentials.
pub fn split_secrets(options: impl IntoIterator<Item = (String, String)>) -> (BTreeMap<String, String>, Credentials) {
    let (secret, plain): (BTreeMap<_, _>, _) =
        options.into_iter().partition(|(name, _)| KNOWN.iter().any(|known| known.1 == Secret && is_named(known, name)));
    (plain, Credentials { values: secret.into_iter().collect() })
}

/// Options and credentials together, under OpenDAL's names. It has no `Debug`, as it holds secrets.
pub(crate) struct Options {
    pub values: BTreeMap<&'static str, String>,
    /// The values that no message may show.
    pub secrets: Vec<String>,
}

impl Options {
    pub fn new(scheme: Scheme, spec: &SourceSpec, credentials: &Credentials) -> Result<Self> {
        let known = || KNOWN.iter().filter(|known| known.2.contains(&scheme));
        let list = |secret: bool| {
            let names: Vec<_> = known().filter(|known| (known.1 == Secret) == secret).map(|known| known.0[0]).collect();
            if names.is_empty() { "none".to_owned() } else { names.join(", ") }
        };
        let mut options = Self { values: BTreeMap::new(), secrets: Vec::new() };

        // A Secret may serve other programs too, so keys that mean nothing here are passed over.
        for (name, value) in &credentials.values {
            if let Some(known) = known().find(|known| is_named(known, name)) {
                options.set(known, value.trim_end_matches(['\r', '\n']), spec)?;
            }
        }
        if options.values.is_empty() && (spec.needs_credentials || !credentials.values.is_empty()) {
            let message = format!("the credentials have no key for {scheme} sources, which take: {}", list(true));
            return Err(Error::Denied(message));
        }
        for (name, value) in &spec.options {
            match known().find(|known| is_named(known, name)) {
                Some((_, Secret, _)) => {
                    return Err(Error::Invalid(format!("option {name} is a secret; move it to the source's Secret")));
                }
                Some(known) => options.set(known, value, spec)?,
                None => {
                    let known = list(false);
                    return Err(Error::Invalid(format!("unknown option {name:?}; {scheme} sources take: {known}")));
                }
            }
        }
        for (_, [a, b]) in PAIRS.iter().filter(|pair| pair.0 == scheme) {
            if options.get(a).is_some() != options.get(b).is_some() {
                return Err(Error::Denied(format!("the credentials have only one of {a} and {b}; give both")));
            }
        }
        Ok(options)
    }

    fn set(&mut self, &(names, kind, _): &Known, value: &str, spec: &SourceSpec) -> Result<()> {
        let name = names[0];
        match kind {
            _ if value.is_empty() => return Ok(()),
            Flag if !matches!(value, "true" | "false") => {
                return Err(Error::Invalid(format!("option {name} must be true or false")));
            }
            Ambient if !spec.ambient_credentials => {
                let remedy = "give keys in a Secret, or set the CacheCluster's spec.access.ambientCredentials";
                return Err(Error::Denied(format!("option {name} uses the cluster's own identity; {remedy}")));
            }
            Secret => self.secrets.push(value.to_owned()),
            _ => {}
        }
        self.values.insert(name, value.to_owned());
        Ok(())
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.values.get(name).map(String::as_str)
    }

    pub fn is_on(&self, name: &str) -> bool {
        self.get(name) == Some("true")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pairs<T: FromIterator<(String, String)>>(pairs: &[(&str, &str)]) -> T {
        pairs.iter().map(|&(name, value)| (name.into(), value.into())).collect()
    }

    fn s3(options: &[(&str, &str)], credentials: &[(&str, &str)]) -> Result<Options> {
        let spec = SourceSpec { options: pairs(options), ..Default::default() };
        Options::new(S3, &spec, &Credentials { values: pairs(credentials) })
    }

    #[test]
    fn credentials_come_in_either_spelling() {
        let options =
            s3(&[], &[("AWS_ACCESS_KEY_ID", "id\n"), ("secret_access_key", "key\r\n"), ("other", "x")]).unwrap();
        assert_eq!((options.get("access_key_id"), options.get("secret_access_key")), (Some("id"), Some("key")));
    }

    #[test]
    fn mistakes_are_named_and_values_are_not() {
        for (result, named) in [
            (s3(&[("endpiont", "hunter2")], &[]), "endpiont"),
            (s3(&[("secret_access_key", "hunter2")], &[]), "Secret"),
            (s3(&[("skip_signature", "hunter2")], &[]), "true or false"),
            (s3(&[("profile", "hunter2")], &[]), "ambientCredentials"),
            (s3(&[], &[("access_key_id", "hunter2")]), "secret_access_key"),
            (s3(&[], &[("key", "hunter2")]), "access_key_id"),
        ] {
            let message = result.err().unwrap().to_string();
            assert!(message.contains(named) && !message.contains("hunter2"), "{message}");
        }
    }

    #[test]
    fn secrets_are_split_off() {
        let (plain, credentials) = split_secrets(pairs::<Vec<_>>(&[("region", "r"), ("AWS_SECRET_ACCESS_KEY", "k")]));
        assert_eq!(plain, pairs(&[("region", "r")]));
        assert_eq!(credentials.values, pairs(&[("AWS_SECRET_ACCESS_KEY", "k")]));
    }
}
