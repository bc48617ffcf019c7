//! Azure, through its emulator. That takes seconds to start, so the tests that run together share one.

use std::{
    process::Command,
    sync::{Arc, Mutex, Weak},
    time::{Duration, Instant},
};

use larder_e2e::{Kind, Mount, sh};
use tempfile::TempDir;

use super::{
    server::Server,
    strict::{
        azure::{Azure, CONTAINER, KEY, TOKEN, sas},
        text,
    },
    *,
};

const FIRST_PORT: u16 = 8300;

struct Account {
    strict: Strict<Azure>,
    prefix: &'static str,
    _azurite: Arc<(Server, TempDir)>,
}

impl Account {
    fn new(prefix: &'static str, rules: Azure) -> Self {
        static RUNNING: Mutex<(Weak<(Server, TempDir)>, u16)> = Mutex::new((Weak::new(), FIRST_PORT));
        let (running, port) = &mut *RUNNING.lock().unwrap();
        let azurite = running.upgrade().unwrap_or_else(|| {
            // The last one may still be ending.
            *port += 1;
            let (home, mut azurite) = (tempfile::tempdir().unwrap(), Command::new("azurite-blob"));
            azurite.args(["--inMemoryPersistence", "--disableTelemetry", "--skipApiVersionCheck", "--blobPort"]);
            azurite.arg(port.to_string()).env("AZURITE_ACCOUNTS", format!("larder:{KEY}")).current_dir(&home);
            let server = Server::start(&mut azurite, *port);
            let account = format!("--azureblob-account larder --azureblob-key {KEY}");
            let endpoint = format!("--azureblob-endpoint http://127.0.0.1:{port}/larder");
            sh(home.path(), &format!("rclone mkdir --config /dev/null :azureblob:data {account} {endpoint}"));
            Arc::new((server, home))
        });
        *running = Arc::downgrade(&azurite);
        let rules = Azure { port: *port, ..rules };
        Self { strict: Strict::start(rules), prefix, _azurite: azurite }
    }

    fn endpoint(&self) -> String {
        format!("{}/larder", self.strict.proxy.endpoint())
    }

    fn open(&self, url: &str, secret: (&str, &str)) -> Source {
        open(url, &[("endpoint", &self.endpoint()), ("account_name", "larder"), secret])
    }

    fn url(&self) -> String {
        format!("azblob://data/{}", self.prefix)
    }

    fn source(&self) -> Source {
        self.open(&self.url(), ("account_key", KEY))
    }

    /// `key` may have a query.
    fn as_owner(&self, method: &str, key: &str, headers: &[(&str, &str)], body: &[u8]) -> larder_e2e::Reply {
        self.strict.rules().as_owner(method, &format!("{CONTAINER}/{}/{key}", self.prefix), headers, body)
    }
}

#[tokio::test]
async fn azure_keeps_the_contract() {
    let account = Account::new("contract", Azure { slow_copies: true, ..Azure::default() });
    contract::holds(&account.source()).await;
    let wrong_key = account.open("azblob://data", ("account_key", "d3Jvbmc="));
    assert_eq!(wrong_key.check().await.unwrap_err().errno, libc::EACCES);
    let absent = account.open("azblob://absent", ("account_key", KEY));
    assert!(absent.check().await.unwrap_err().message.contains("no bucket"));
}

#[tokio::test]
async fn a_copy_on_azure_is_whole_when_it_is_reported_and_keeps_the_properties() {
    let account = Account::new("pending", Azure { slow_copies: true, ..Azure::default() });
    let properties = [("x-ms-blob-content-type", "text/csv"), ("x-ms-meta-owner", "ann")];
    account.as_owner("PUT", "from", &properties, b"a,b");
    let source = account.source();
    stored(source.copy(&source.stat("from").await.unwrap().unwrap(), &target("to", None), false).await);
    let copy = account.as_owner("GET", "to", &[], b"");
    assert_eq!([text(&copy), &copy.headers["content-type"]], ["a,b", "text/csv"]);
    assert_eq!(copy.headers["x-ms-meta-owner"], "ann");
}

#[tokio::test]
async fn azure_copies_on_the_server_with_a_key_or_a_sas_token_and_else_through_the_node() {
    let account = Account::new("permits", Azure::default());
    let from = create(&account.source(), "from", b"bytes").await;
    let with_sas = || account.open(&account.url(), ("sas_token", &sas()));
    for (key, source, firewall) in
        [("key", account.source(), false), ("sas", with_sas(), false), ("node", with_sas(), true)]
    {
        account.strict.rules().firewall = firewall;
        stored(source.copy(&from, &target(key, None), false).await);
        assert_eq!(account.as_owner("GET", key, &[], b"").body, b"bytes");
        assert_eq!(account.strict.rules().downloads, usize::from(firewall), "{key}");
    }
}

#[test]
fn azure_copies_blocks_on_the_server_with_a_managed_identity() {
    let (account, bytes) = (Account::new("identity", Azure::default()), pattern(1, LARGE));
    account.as_owner("PUT", "from", &[], &bytes);
    let mut mount = Mount::new(&account.url(), &["--option", &format!("endpoint={}", account.endpoint())]);
    mount.variables.push(("AZURE_STORAGE_BEARER_TOKEN", TOKEN.into()));
    mount.start();
    mount.sh("mv from to");
    mount.flush();
    assert_same(&account.as_owner("GET", "to", &[], b"").body, &bytes, "the copy");
    assert_eq!((account.as_owner("HEAD", "from", &[], b"").status, account.strict.rules().downloads), (404, 0));
    assert_eq!(account.strict.proxy.count(Kind::Put), 3, "two blocks and their list");
}

#[tokio::test]
async fn the_folders_of_azure_are_directories() {
    for (prefix, hierarchical) in [("flat", false), ("hierarchy", true)] {
        let account = Account::new(prefix, Azure { hierarchical, ..Azure::default() });
        account.as_owner("PUT", "folder", &[("x-ms-meta-hdi_isfolder", "true")], b"");
        let source = account.source();
        assert!(matches!(source.find("folder").await.unwrap(), Some(Found::Directory { .. })));
        assert_eq!(names(&source, "").await, ["folder/"]);
        let file = create(&source, "folder/file", b"").await;
        source.remove_directory("folder/").await.unwrap();
        assert!(source.delete(&file).await.unwrap());
        assert_eq!(names(&source, "").await, ["folder/"]);
        source.remove_directory("folder/").await.unwrap();
        assert_eq!(account.as_owner("HEAD", "folder", &[], b"").status, 404);
        contract::directories_come_and_go(&source).await;
    }
}

#[tokio::test]
async fn flat_listings_of_azure_agree_with_delimited_ones() {
    for (prefix, hierarchical) in [("trees-flat", false), ("trees-hierarchy", true)] {
        let account = Account::new(prefix, Azure { hierarchical, ..Azure::default() });
        let (source, keys) = (account.source(), trees::random_keys(&trees::PLAIN, 60, !hierarchical));
        for (index, key) in keys.iter().enumerate() {
            match key.strip_suffix('/') {
                Some(folder) if hierarchical || index % 2 == 0 => {
                    account.as_owner("PUT", folder, &[("x-ms-meta-hdi_isfolder", "true")], b"");
                }
                Some(_) => drop(account.as_owner("PUT", key, &[], b"")),
                None if hierarchical => drop(create(&source, key, b"x").await),
                None => drop(account.as_owner("PUT", key, &[], b"x")),
            }
        }
        trees::agree(&source, &keys).await;
    }
}

#[tokio::test]
async fn an_archived_blob_is_known_for_one() {
    let account = Account::new("archive", Azure::default());
    let (source, blob) = (account.source(), create(&account.source(), "cold", b"cold").await);
    assert_eq!(source.archived(&blob).await, Ok(None));
    account.as_owner("PUT", "cold?comp=tier", &[("x-ms-access-tier", "Archive")], b"");
    assert!(!source.has_archives() && names(&source, "").await == ["cold"] && source.has_archives());
    let refusal = source.copy(&blob, &target("moved", None), false).await.unwrap_err();
    assert!(refusal.errno == libc::EACCES && refusal.message.contains("archived"), "{refusal}");
}

#[tokio::test]
async fn a_busy_azure_is_waited_for_longer_than_an_outage() {
    let account = Account::new("busy", Azure::default());
    account.strict.rules().busy_until = Some(Instant::now() + Duration::from_millis(3500));
    assert_eq!(account.source().stat("a").await, Ok(None));
    assert!(account.strict.proxy.count(Kind::Head) < 12, "it did not slow down");
}

#[tokio::test]
async fn damage_on_the_way_to_azure_is_caught() {
    let account = Account::new("damage", Azure::default());
    damage_is_caught(&account.strict, &account.source()).await;
}

#[test]
fn blocks_that_a_lost_node_left_on_azure_are_dropped_unless_another_tool_has_some_there() {
    let account = Account::new("blocks", Azure::default());
    let blocks = |key: &str| {
        let list = account.as_owner("GET", &format!("{key}?comp=blocklist&blocklisttype=uncommitted"), &[], b"");
        text(&list).matches("<Block>").count()
    };
    for id in ["AAAAAAAAAAAAAAAAAAAAAA%3D%3D", "BAAAAAAAAAAAAAAAAAAAAA%3D%3D"] {
        account.as_owner("PUT", &format!("shared?comp=block&blockid={id}"), &[], b"theirs");
    }
    for (key, theirs) in [("alone", 0), ("shared", 2)] {
        kill_upload(account.source(), target(key, None), || blocks(key) > theirs);
        repeat_deleted(&account.source(), &target(key, None));
    }
    assert!(blocks("alone") == 0 && blocks("shared") > 2);
}

#[tokio::test]
async fn a_proxys_page_is_not_taken_for_azures_answer_to_an_upload() {
    let account = Account::new("page", Azure::default());
    let source = account.source();
    let old = create(&source, "a", b"old").await;
    account.strict.proxy.once(Kind::Put, |_| larder_e2e::Reply::new(200, "<html>log in</html>"));
    stored(put(&source, &target("a", Some(&old)), "second", b"new", false).await);
    assert_eq!(contents(&source, "a").await, b"new");
}

#[tokio::test]
async fn a_proxys_page_is_not_taken_for_azures_answer_to_a_copy() {
    let account = Account::new("copy-page", Azure::default());
    let source = account.source();
    let (old, new) = (create(&source, "a", b"old").await, create(&source, "b", b"new").await);
    account.strict.proxy.once(Kind::Put, |_| larder_e2e::Reply::new(201, ""));
    account.strict.proxy.once(Kind::Put, |_| larder_e2e::Reply::new(200, "<html>log in</html>"));
    stored(source.copy(&new, &target("a", Some(&old)), false).await);
    assert_eq!(contents(&source, "a").await, b"new");
}

#[tokio::test]
async fn azure_copies_unchanged_blocks() {
    parts::unchanged_parts_are_copied(&Account::new("edit", Azure::default()).source()).await;
}
