//! The token services are played in the process: nothing is sent anywhere.

use std::{fs, path::Path, sync::Arc};

use futures::stream;
use larder_protocol::policy::SourceSpec;
use opendal::{Buffer, HttpBody, HttpTransport};
use reqsign_core::StaticEnv;

use super::*;
use crate::{address::Scheme, options::Options};

/// The pod's token service answers as told, and the node's would give keys to anyone.
#[derive(Clone)]
struct Services {
    pod: (u16, &'static str),
    asked: Arc<Mutex<Vec<String>>>,
}

impl HttpTransport for Services {
    async fn fetch(&self, request: Request<Buffer>) -> opendal::Result<Response<HttpBody>> {
        let host = request.uri().host().unwrap();
        self.asked.lock().push(host.into());
        let (status, body) = if host == "node.test" { (200, "node") } else { self.pod };
        Ok(Response::builder().status(status).body(HttpBody::new(stream::iter([Ok(body.into())]), None)).unwrap())
    }
}

fn machine(home: &Path, pod: (u16, &'static str), variables: &[(&str, &str)]) -> (Context, Services) {
    let node = [("AWS_EC2_METADATA_SERVICE_ENDPOINT", "http://node.test"), ("AZURE_IMDS_ENDPOINT", "http://node.test")];
    let envs = node.iter().chain(variables).map(|&(name, value)| (name.into(), value.into())).collect();
    let services = Services { pod, asked: Arc::default() };
    let context = context(&HttpTransporter::new(services.clone()));
    (context.with_env(StaticEnv { home_dir: Some(home.into()), envs }), services)
}

fn no_options(scheme: Scheme) -> Options {
    Options::new(scheme, &SourceSpec::default(), &Default::default()).unwrap()
}

#[tokio::test]
async fn a_pod_whose_token_service_fails_never_gets_the_identity_of_its_node() {
    let home = tempfile::tempdir().unwrap();
    let token = home.path().join("token");
    fs::write(&token, "a token").unwrap();
    let token = token.to_str().unwrap();
    let variables = [
        ("AWS_ROLE_ARN", "arn:aws:iam::123456789012:role/pod"),
        ("AWS_WEB_IDENTITY_TOKEN_FILE", token),
        ("AZURE_TENANT_ID", "tenant"),
        ("AZURE_CLIENT_ID", "pod"),
        ("AZURE_FEDERATED_TOKEN_FILE", token),
    ];
    for (status, passes) in [(503, true), (429, true), (403, false)] {
        let (context, services) = machine(home.path(), (status, ""), &variables);
        let amazon = aws(&no_options(Scheme::S3), true, "us-east-1", &context).provide_credential(&context).await;
        let microsoft = azure(&no_options(Scheme::Azblob), true).unwrap().provide_credential(&context).await;
        assert_eq!(
            [is_transient(&amazon.unwrap_err()), is_transient(&microsoft.unwrap_err())],
            [passes; 2],
            "{status}"
        );
        assert_eq!(*services.asked.lock(), ["sts.amazonaws.com", "login.microsoftonline.com"]);
    }
}

#[tokio::test]
async fn keys_that_vanish_are_not_replaced_by_those_of_the_node() {
    let home = tempfile::tempdir().unwrap();
    let file = home.path().join("keys");
    fs::write(&file, "[default]\naws_access_key_id = mine\naws_secret_access_key = secret\n").unwrap();
    let (context, services) =
        machine(home.path(), (500, ""), &[("AWS_SHARED_CREDENTIALS_FILE", file.to_str().unwrap())]);
    let chain = aws(&no_options(Scheme::S3), true, "us-east-1", &context);
    assert_eq!(chain.provide_credential(&context).await.unwrap().unwrap().access_key_id, "mine");
    fs::write(&file, "").unwrap();
    assert!(is_transient(&chain.provide_credential(&context).await.unwrap_err()));
    assert!(services.asked.lock().is_empty());
}

#[tokio::test]
async fn a_credential_process_never_runs_for_a_tenant() {
    let home = tempfile::tempdir().unwrap();
    let (config, ran) = (home.path().join("config"), home.path().join("ran"));
    fs::write(&config, format!("[default]\ncredential_process = touch {}\n", ran.display())).unwrap();
    let (context, _) = machine(home.path(), (500, ""), &[("AWS_CONFIG_FILE", config.to_str().unwrap())]);
    for ambient in [false, true] {
        let chain = aws(&no_options(Scheme::S3), ambient, "us-east-1", &context);
        assert!(!is_transient(&chain.provide_credential(&context).await.unwrap_err()));
        assert_eq!(ran.exists(), ambient);
    }
}
