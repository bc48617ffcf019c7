//! Mutual TLS. Whoever has a certificate from the cluster's own authority is a member; nobody else gets a byte.

use std::{
    fmt, fs, io,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, pem::PemObject},
    server::WebPkiClientVerifier,
    version::TLS13,
};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::mpsc,
    task::{JoinSet, spawn_blocking},
    time::{sleep, timeout},
};
use tokio_rustls::{TlsAcceptor, TlsConnector, client, server};
use tokio_stream::wrappers::ReceiverStream;

use crate::{Error, Result};

/// The name in every member's certificate. Peers are dialled by addresses that change, so those can't be in it.
pub const SERVER_NAME: &str = "larder";

const HANDSHAKE: Duration = Duration::from_secs(5);
const MAX_HANDSHAKES: usize = 1024;

/// The authority's certificate, and this member's certificate and key.
#[derive(Clone, PartialEq)]
pub struct Pem {
    pub authority: Vec<u8>,
    pub certificate: Vec<u8>,
    pub key: Vec<u8>,
}

pub(super) struct Tls {
    dir: Option<PathBuf>,
    loaded: Mutex<Arc<Loaded>>,
}

struct Loaded {
    pem: Pem,
    connector: TlsConnector,
    acceptor: TlsAcceptor,
}

/// ring, with its cheapest cipher first: whole files travel between peers.
pub fn crypto_provider() -> CryptoProvider {
    #[allow(deprecated, reason = "the alternative, aws-lc, is a long C build")]
    let mut provider = rustls::crypto::ring::default_provider();
    provider.cipher_suites.sort_by_key(|suite| suite.suite() != rustls::CipherSuite::TLS13_AES_128_GCM_SHA256);
    provider
}

impl Pem {
    pub(super) fn read(dir: &Path) -> Result<Self> {
        let read =
            |name| fs::read(dir.join(name)).map_err(|error| Error::from(error).context(dir.join(name).display()));
        Ok(Self { authority: read("ca.crt")?, certificate: read("tls.crt")?, key: read("tls.key")? })
    }

    fn load(self) -> Result<Arc<Loaded>> {
        let (client, server) = self.configs().map_err(|error| Error::invalid(format!("bad TLS files: {error}")))?;
        Ok(Arc::new(Loaded { pem: self, connector: Arc::new(client).into(), acceptor: Arc::new(server).into() }))
    }

    fn configs(&self) -> Result<(ClientConfig, ServerConfig), Box<dyn std::error::Error>> {
        let provider = Arc::new(crypto_provider());
        let mut roots = RootCertStore::empty();
        for certificate in CertificateDer::pem_slice_iter(&self.authority) {
            roots.add(certificate?)?;
        }
        let chain = CertificateDer::pem_slice_iter(&self.certificate).collect::<Result<Vec<_>, _>>()?;
        // The parser's own message may quote the key.
        let key = PrivateKeyDer::from_pem_slice(&self.key).map_err(|_| "tls.key holds no private key in PEM")?;
        let members = WebPkiClientVerifier::builder_with_provider(roots.clone().into(), provider.clone()).build()?;
        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(members)
            .with_single_cert(chain.clone(), key.clone_key())?;
        let mut client = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&TLS13])?
            .with_root_certificates(roots)
            .with_client_auth_cert(chain, key)?;
        server.alpn_protocols = vec![b"h2".to_vec()];
        client.alpn_protocols = server.alpn_protocols.clone();
        Ok((client, server))
    }
}

impl Tls {
    pub(super) fn new(pem: Pem, dir: Option<PathBuf>) -> Result<Self> {
        Ok(Self { dir, loaded: Mutex::new(pem.load()?) })
    }

    /// Connections are few and long-lived, so reading three small files for each is cheaper than watching them.
    async fn current(&self) -> Arc<Loaded> {
        let old = self.loaded.lock().clone();
        let Some(dir) = self.dir.clone() else { return old };
        let read = spawn_blocking(move || Pem::read(&dir)).await.unwrap_or_else(|error| Err(error.into()));
        match read.and_then(|pem| if pem == old.pem { Ok(old.clone()) } else { pem.load() }) {
            Ok(new) => {
                *self.loaded.lock() = new.clone();
                new
            }
            Err(error) => {
                tracing::warn!("keeping the earlier certificate: {error}");
                old
            }
        }
    }

    pub(super) async fn connect(self: Arc<Self>, address: String) -> io::Result<TokioIo<client::TlsStream<TcpStream>>> {
        let stream = TcpStream::connect(&address).await?;
        stream.set_nodelay(true)?;
        let name = ServerName::try_from(SERVER_NAME).map_err(io::Error::other)?;
        self.current().await.connector.connect(name, stream).await.map(TokioIo::new)
    }

    /// Handshakes run side by side, so that a silent client holds up nobody. Listens until the stream is dropped.
    pub(super) fn accept(
        self: Arc<Self>,
        listener: TcpListener,
    ) -> ReceiverStream<io::Result<server::TlsStream<TcpStream>>> {
        let (sender, receiver) = mpsc::channel(1);
        tokio::spawn(async move {
            let mut handshakes = JoinSet::new();
            loop {
                let accepted = tokio::select! {
                    () = sender.closed() => return,
                    Some(_) = handshakes.join_next() => continue,
                    accepted = listener.accept(), if handshakes.len() < MAX_HANDSHAKES => accepted,
                };
                let Ok((stream, peer)) = accepted.inspect_err(|error| tracing::warn!("can't accept: {error}")) else {
                    sleep(Duration::from_millis(100)).await;
                    continue;
                };
                let (tls, sender) = (self.clone(), sender.clone());
                handshakes.spawn(async move {
                    let handshake = async {
                        stream.set_nodelay(true)?;
                        timeout(HANDSHAKE, tls.current().await.acceptor.accept(stream)).await?
                    };
                    match handshake.await {
                        Ok(stream) => drop(sender.send(Ok(stream)).await),
                        Err(error) => tracing::info!(%peer, "refused a connection: {error}"),
                    }
                });
            }
        });
        receiver.into()
    }
}

impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tls").field("dir", &self.dir).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
    use tokio::io::AsyncReadExt;
    use tokio_util::sync::CancellationToken;
    use tonic::{Code, service::Routes};

    use super::*;
    use crate::{
        net::{Listener, Network},
        pb,
    };

    fn issue() -> Pem {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, "authority");
        let authority = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let key = KeyPair::generate().unwrap();
        let member = CertificateParams::new([SERVER_NAME.to_owned()]).unwrap().signed_by(&key, &authority).unwrap();
        Pem { authority: authority.pem().into(), certificate: member.pem().into(), key: key.serialize_pem().into() }
    }

    fn write(dir: &Path, pem: &Pem) {
        for (name, bytes) in [("ca.crt", &pem.authority), ("tls.crt", &pem.certificate), ("tls.key", &pem.key)] {
            fs::write(dir.join(name), bytes).unwrap();
        }
    }

    async fn serve(network: Network) -> String {
        let listener = Listener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.tcp_address().unwrap().to_string();
        tokio::spawn(async move { network.serve(listener, Routes::default(), CancellationToken::new()).await });
        address
    }

    /// The server has no services, so only a call that got through is answered "unimplemented".
    async fn reaches(network: Network, address: &str) -> bool {
        let mut admin = pb::admin_client::AdminClient::new(network.channel(address).unwrap());
        admin.status(pb::StatusRequest {}).await.unwrap_err().code() == Code::Unimplemented
    }

    #[tokio::test]
    async fn only_members_get_through() {
        let pem = issue();
        let address = serve(Network::with_tls(pem.clone()).unwrap()).await;
        let _silent = TcpStream::connect(&address).await.unwrap();
        assert!(reaches(Network::with_tls(pem.clone()).unwrap(), &address).await);
        assert!(!reaches(Network::default(), &address).await);
        let stranger = Pem { authority: pem.authority.clone(), ..issue() };
        assert!(!reaches(Network::with_tls(stranger).unwrap(), &address).await);

        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_slice(&pem.authority).unwrap()).unwrap();
        let anonymous = ClientConfig::builder_with_provider(crypto_provider().into())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth();
        let stream = TcpStream::connect(&address).await.unwrap();
        let name = SERVER_NAME.try_into().unwrap();
        let mut stream = TlsConnector::from(Arc::new(anonymous)).connect(name, stream).await.unwrap();
        assert!(stream.read_u8().await.unwrap_err().to_string().contains("CertificateRequired"));
    }

    #[tokio::test]
    async fn new_files_are_used_and_broken_ones_are_not() {
        let (dir, old, new) = (tempfile::tempdir().unwrap(), issue(), issue());
        write(dir.path(), &old);
        let address = serve(Network::with_tls_dir(dir.path()).unwrap()).await;
        write(dir.path(), &Pem { key: new.key.clone(), ..old.clone() });
        assert!(reaches(Network::with_tls(old.clone()).unwrap(), &address).await);
        write(dir.path(), &new);
        assert!(reaches(Network::with_tls(new).unwrap(), &address).await);
        assert!(!reaches(Network::with_tls(old).unwrap(), &address).await);
    }
}
