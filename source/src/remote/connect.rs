//! Completes a source's options, and builds OpenDAL's service from them.

use base64::{Engine, engine::general_purpose::STANDARD};
use futures::FutureExt;
use opendal::{Configurator, Operator, services};
use reqsign_aws_v4 as aws;
use reqsign_core::{Context, FileRead, OsEnv};
use url::Url;

use super::region;
use crate::{
    Error, Result,
    address::{self, Address, Scheme},
    names,
    options::Options,
};

/// Any of these lets a request be signed.
const KEYS: [&str; 8] =
    ["access_key_id", "credential", "credential_path", "token", "account_key", "sas_token", "password", "delegation"];

/// Fills in what OpenDAL would otherwise take from the environment or leave open. Returns the endpoint, if it is set.
pub(crate) fn complete(address: &Address, options: &mut Options, ambient: bool) -> Result<Option<Url>> {
    let scheme = address.scheme;
    let use_env = ambient && !options.is_on("disable_config_load");
    let mut inherit = |name, variables: &[&str]| {
        let set = variables.iter().find_map(|variable| std::env::var(variable).ok().filter(|value| !value.is_empty()));
        if let Some(value) = set.filter(|_| use_env) {
            options.values.entry(name).or_insert(value);
        }
    };
    match scheme {
        Scheme::S3 => {
            inherit("endpoint", &["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT", "AWS_S3_ENDPOINT"]);
            inherit("region", &["AWS_REGION", "AWS_DEFAULT_REGION"]);
            if use_env {
                inherit_profile(options);
            }
            options.values.entry("region").or_insert(region::DEFAULT.into());
        }
        Scheme::Azblob => inherit("account_name", &["AZURE_STORAGE_ACCOUNT_NAME", "AZURE_STORAGE_ACCOUNT"]),
        Scheme::Gcs => google_key(options, ambient)?,
        _ => {}
    }
    // These become part of a host name.
    for name in ["region", "account_name"] {
        if options.get(name).is_some_and(|value| !value.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c)))
        {
            return Err(Error::Invalid(format!("option {name} may have only letters, digits and dashes")));
        }
    }
    if scheme.has_buckets() && !ambient && !has_keys(options) {
        options.values.insert("skip_signature", "true".into());
    }
    if options.is_on("skip_signature") && options.get("role_arn").is_some() {
        return Err(Error::Denied("option role_arn needs signed requests; give keys that may assume the role".into()));
    }
    let endpoint = match (options.get("endpoint"), options.get("account_name")) {
        (Some(endpoint), _) => Some(address::endpoint(endpoint)?),
        (None, Some(account)) => Some(address::endpoint(&format!("{account}.blob.core.windows.net"))?),
        (None, None) => address.server.clone(),
    };
    match &endpoint {
        Some(url) => drop(options.values.insert("endpoint", url.as_str().trim_end_matches('/').into())),
        None if matches!(scheme, Scheme::S3 | Scheme::Gcs) => {}
        None => return Err(Error::Invalid(format!("the {scheme} source names no server; set the option endpoint"))),
    }
    if scheme == Scheme::S3 {
        choose_checksum(options, endpoint.as_ref())?;
    }
    Ok(endpoint)
}

/// Every server takes an MD5. Amazon also takes a CRC, which costs far less.
fn choose_checksum(options: &mut Options, endpoint: Option<&Url>) -> Result<()> {
    let is_amazon = endpoint.is_none_or(|url| url.domain().is_some_and(|host| host.ends_with(".amazonaws.com")));
    match &**options.values.entry("checksum_algorithm").or_insert(if is_amazon { "crc32c" } else { "md5" }.into()) {
        "crc32c" | "md5" | "none" => Ok(()),
        _ => Err(Error::Invalid("option checksum_algorithm must be crc32c, md5 or none".into())),
    }
}

/// The region and endpoint of the AWS profile. A profile that can't be read is reported when its keys are needed.
fn inherit_profile(options: &mut Options) {
    #[derive(Debug)]
    struct AtOnce;

    impl FileRead for AtOnce {
        async fn file_read(&self, path: &str) -> reqsign_core::Result<Vec<u8>> {
            Ok(std::fs::read(path)?)
        }
    }

    let config = options.get("profile").into_iter().fold(aws::SharedConfig::new(), aws::SharedConfig::with_profile);
    let context = Context::new().with_file_read(AtOnce).with_env(OsEnv);
    let Some(Ok(profile)) = config.load(&context).now_or_never() else { return };
    for (name, key) in [("region", "region"), ("endpoint", "endpoint_url")] {
        if let Some(value) = profile.get(key) {
            options.values.entry(name).or_insert(value.into());
        }
    }
}

pub(super) fn has_keys(options: &Options) -> bool {
    KEYS.iter().any(|name| options.get(name).is_some())
}

/// Checks the key file, and puts it in base64.
fn google_key(options: &mut Options, ambient: bool) -> Result<()> {
    let Some(key) = options.get("credential") else { return Ok(()) };
    let json = STANDARD.decode(key).unwrap_or_else(|_| key.into());
    let parsed: serde_json::Value = serde_json::from_slice(&json).unwrap_or_default();
    // Other types of key name files and URLs to take a token from.
    if !parsed["type"].as_str().is_some_and(|kind| ambient || kind == "service_account") {
        return Err(Error::Denied("credential is not a service account's key; give its JSON key file".into()));
    }
    options.values.insert("credential", STANDARD.encode(json));
    Ok(())
}

pub(super) fn connect(address: &Address, options: &Options) -> opendal::Result<Operator> {
    let mut values = options.values.clone();
    values.insert("root", format!("/{}", address.root));
    if address.scheme.has_buckets() {
        values.insert(if address.scheme == Scheme::Azblob { "container" } else { "bucket" }, address.bucket.clone());
        // `cloud` signs, and adds an MD5, which OpenDAL does not do for parts.
        values.insert("skip_signature", "true".into());
        values.retain(|name, value| *name != "checksum_algorithm" || value == "crc32c");
    }
    if address.scheme == Scheme::Webhdfs {
        // A prefix for the parts of a large file, which are joined and then renamed.
        values.insert("atomic_write_dir", names::TEMPORARY.into());
    }
    let values = values.into_iter().map(|(name, value)| (name.to_owned(), value));
    match address.scheme {
        Scheme::S3 => Operator::new(services::S3Config::from_iter(values)?.into_builder().disable_config_load()),
        Scheme::Azblob => Operator::from_iter::<services::Azblob>(values),
        Scheme::Gcs => Operator::from_iter::<services::Gcs>(values),
        Scheme::Oss => Operator::from_iter::<services::Oss>(values),
        Scheme::Webhdfs => Operator::from_iter::<services::Webhdfs>(values),
        Scheme::Webdav => Operator::from_iter::<services::Webdav>(values),
        Scheme::Http | Scheme::File => Operator::from_iter::<services::Http>(values),
    }
}
