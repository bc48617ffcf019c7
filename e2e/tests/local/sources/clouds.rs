//! Azure and Google, through their emulators.

use std::process::Command;

use larder_e2e::sh;

use super::{server::Server, *};

#[tokio::test]
async fn azure_keeps_the_contract() {
    // "testsecret"
    let key = "dGVzdHNlY3JldA==";
    let (home, mut azurite) = (tempfile::tempdir().unwrap(), Command::new("azurite-blob"));
    azurite.args(["--inMemoryPersistence", "--disableTelemetry", "--skipApiVersionCheck", "--blobPort", "8201"]);
    let _server = Server::start(azurite.env("AZURITE_ACCOUNTS", format!("larder:{key}")).current_dir(&home), 8201);
    sh(
        home.path(),
        &format!(
            "rclone mkdir --config /dev/null :azureblob:data --azureblob-account larder --azureblob-key {key} \\
               --azureblob-endpoint http://127.0.0.1:8201/larder"
        ),
    );
    let with_key = |url, key| {
        open(url, &[("endpoint", "http://127.0.0.1:8201/larder"), ("account_name", "larder"), ("account_key", key)])
    };
    contract::holds(&with_key("azblob://data/prefix", key)).await;
    assert_eq!(with_key("azblob://data", "d3Jvbmc=").check().await.unwrap_err().errno, libc::EACCES);
    assert!(with_key("azblob://absent", key).check().await.unwrap_err().message.contains("no bucket"));
}

#[tokio::test]
async fn google_keeps_the_contract() {
    let (home, endpoint) = (tempfile::tempdir().unwrap(), "http://127.0.0.1:8202");
    // Each folder becomes a bucket.
    std::fs::create_dir(home.path().join("data")).unwrap();
    let mut emulator = Command::new("fake-gcs-server");
    emulator.args(["-scheme", "http", "-host", "127.0.0.1", "-port", "8202", "-backend", "memory"]);
    let _server = Server::start(emulator.args(["-external-url", endpoint, "-data"]).arg(home.path()), 8202);
    contract::holds_without_conditions(&open("gs://data/prefix", &[("endpoint", endpoint)])).await;
}
