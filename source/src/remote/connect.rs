//! Builds OpenDAL's services, with no way to the machine's own identity unless the spec allows it.

use std::{sync::Arc, time::Duration};

use base64::{Engine, engine::general_purpose::STANDARD};
use futures::FutureExt;
use larder_protocol::{Error, Result};
use opendal::{Configurator, HttpTransporter, Operator, services};
use reqsign_aws_v4 as aws;
use reqsign_azure_storage as azure;
use reqsign_core::{Context, FileRead, OsEnv, ProvideCredential, ProvideCredentialChain, Signer, time::Timestamp};
use reqsign_file_read_tokio::TokioFileRead;
use url::Url;

use crate::{
    address::{self, Address, Scheme},
    names,
    options::Options,
};

const DEFAULT_REGION: &str = "us-east-1";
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
            options.values.entry("region").or_insert(DEFAULT_REGION.into());
        }
        Scheme::Azblob => inherit("account_name", &["AZURE_STORAGE_ACCOUNT_NAME", "AZURE_STORAGE_ACCOUNT"]),
        Scheme::Gcs => google_key(options, ambient)?,
        _ => {}
    }
    // These become part of a host name.
    for name in ["region", "account_name"] {
        if options.get(name).is_some_and(|value| !value.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c)))
        {
            return Err(Error::invalid(format!("option {name} may have only letters, digits and dashes")));
        }
    }
    if scheme.has_buckets() && !ambient && !has_keys(options) {
        options.values.insert("skip_signature", "true".into());
    }
    if options.is_on("skip_signature") && options.get("role_arn").is_some() {
        return Err(Error::new(
            libc::EACCES,
            "option role_arn needs signed requests; give keys that may assume the role",
        ));
    }
    let endpoint = match (options.get("endpoint"), options.get("account_name")) {
        (Some(endpoint), _) => Some(address::endpoint(endpoint)?),
        (None, Some(account)) => Some(address::endpoint(&format!("{account}.blob.core.windows.net"))?),
        (None, None) => address.server.clone(),
    };
    match &endpoint {
        Some(url) => drop(options.values.insert("endpoint", url.as_str().trim_end_matches('/').into())),
        None if matches!(scheme, Scheme::S3 | Scheme::Gcs) => {}
        None => return Err(Error::invalid(format!("the {scheme} source names no server; set the option endpoint"))),
    }
    Ok(endpoint)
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

/// OpenDAL wants the key file in base64, and passes over one that it can't read.
fn google_key(options: &mut Options, ambient: bool) -> Result<()> {
    if !ambient {
        options.values.extend(["disable_config_load", "disable_vm_metadata"].map(|name| (name, "true".into())));
    }
    let Some(key) = options.get("credential") else { return Ok(()) };
    let json = STANDARD.decode(key).unwrap_or_else(|_| key.into());
    let parsed: serde_json::Value = serde_json::from_slice(&json).unwrap_or_default();
    // Other types of key name files and URLs to take a token from.
    if !parsed["type"].as_str().is_some_and(|kind| ambient || kind == "service_account") {
        return Err(Error::new(libc::EACCES, "credential is not a service account's key; give its JSON key file"));
    }
    options.values.insert("credential", STANDARD.encode(json));
    Ok(())
}

pub(super) struct Connected {
    pub operator: Operator,
    pub s3_signer: Option<Signer<aws::Credential>>,
}

pub(super) fn connect(
    address: &Address,
    options: &Options,
    ambient: bool,
    http: &HttpTransporter,
) -> opendal::Result<Connected> {
    let mut values: Vec<_> = options.values.iter().map(|(name, value)| (name.to_string(), value.clone())).collect();
    values.push(("root".into(), format!("/{}", address.root)));
    if address.scheme.has_buckets() {
        values.push((
            if address.scheme == Scheme::Azblob { "container" } else { "bucket" }.into(),
            address.bucket.clone(),
        ));
    }
    let mut s3_signer = None;
    let operator = match address.scheme {
        Scheme::S3 => {
            let context = Context::new().with_file_read(TokioFileRead).with_env(OsEnv).with_http_send(http.clone());
            let provider = Arc::new(aws_provider(options, ambient, &context));
            let signing = aws::RequestSigner::new("s3", options.get("region").unwrap_or(DEFAULT_REGION));
            s3_signer = (!options.is_on("skip_signature")).then(|| Signer::new(context, provider.clone(), signing));
            let builder = services::S3Config::from_iter(values)?.into_builder().disable_config_load();
            Operator::new(builder.credential_provider_chain(ProvideCredentialChain::new().push(provider)))?
        }
        Scheme::Azblob => {
            let builder = services::AzblobConfig::from_iter(values)?.into_builder();
            let own_keys = has_keys(options) || !ambient;
            Operator::new(if own_keys { builder.credential_provider_chain(azure_provider(options)?) } else { builder })?
        }
        Scheme::Gcs => Operator::from_iter::<services::Gcs>(values)?,
        // Keys never expire, so the chain behind them is never asked; without keys, requests are not signed.
        Scheme::Oss => Operator::from_iter::<services::Oss>(values)?,
        Scheme::Webhdfs => {
            // A prefix for the parts of a large file, which are joined and then renamed.
            values.push(("atomic_write_dir".into(), names::TEMPORARY.into()));
            Operator::from_iter::<services::Webhdfs>(values)?
        }
        Scheme::Webdav => Operator::from_iter::<services::Webdav>(values)?,
        Scheme::Http | Scheme::File => Operator::from_iter::<services::Http>(values)?,
    };
    Ok(Connected { operator, s3_signer })
}

/// A session token in a profile does not say when it expires, so it is read again often.
#[derive(Debug)]
struct Rereading(aws::DefaultCredentialProvider);

impl ProvideCredential for Rereading {
    type Credential = aws::Credential;

    async fn provide_credential(&self, context: &Context) -> reqsign_core::Result<Option<aws::Credential>> {
        /// The signer renews two minutes early.
        const LIFE: Duration = Duration::from_secs(120 + 10);
        let mut found = self.0.provide_credential(context).await?;
        if let Some(keys) = found.as_mut().filter(|keys| keys.session_token.is_some()) {
            keys.expires_in.get_or_insert(Timestamp::now() + LIFE);
        }
        Ok(found)
    }
}

fn aws_provider(options: &Options, ambient: bool, context: &Context) -> ProvideCredentialChain<aws::Credential> {
    let mut chain = ProvideCredentialChain::new();
    if let (Some(id), Some(key)) = (options.get("access_key_id"), options.get("secret_access_key")) {
        let keys = aws::StaticCredentialProvider::new(id, key);
        chain = chain
            .push(options.get("session_token").into_iter().fold(keys, |keys, token| keys.with_session_token(token)));
    } else if ambient {
        let mut usual = aws::DefaultCredentialProvider::builder();
        if options.is_on("disable_config_load") {
            usual = usual.no_env().no_profile();
        } else if let Some(profile) = options.get("profile") {
            usual = usual.no_env().with_profile(profile);
        }
        if options.is_on("disable_ec2_metadata") {
            usual = usual.no_imds();
        }
        chain = chain.push(Rereading(usual.build()));
    }
    let Some(role) = options.get("role_arn") else { return chain };
    let region = options.get("region").unwrap_or(DEFAULT_REGION);
    let signer = Signer::new(context.clone(), chain, aws::RequestSigner::new("sts", region));
    let mut role = aws::AssumeRoleCredentialProvider::new(role.into(), signer)
        .with_region(region.into())
        .with_regional_sts_endpoint();
    if let Some(id) = options.get("external_id") {
        role = role.with_external_id(id.into());
    }
    if let Some(name) = options.get("role_session_name") {
        role = role.with_role_session_name(name.into());
    }
    ProvideCredentialChain::new().push(role)
}

fn azure_provider(options: &Options) -> opendal::Result<ProvideCredentialChain<azure::Credential>> {
    let chain = ProvideCredentialChain::new();
    Ok(match (options.get("sas_token"), options.get("account_name"), options.get("account_key")) {
        (Some(token), ..) => chain.push(azure::StaticCredentialProvider::new_sas_token(token.trim_start_matches('?'))),
        (None, Some(account), Some(key)) => chain.push(azure::StaticCredentialProvider::new_shared_key(account, key)),
        (None, None, Some(_)) => {
            return Err(opendal::Error::new(opendal::ErrorKind::ConfigInvalid, "account_key needs account_name"));
        }
        (None, _, None) => chain,
    })
}
