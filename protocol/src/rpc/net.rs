//! Connections. An address is `HOST:PORT` or `unix:PATH`.

mod tls;
mod unix;

use std::{
    io,
    net::{Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    sync::{Arc, OnceLock, Weak},
    time::Duration,
};

use tokio::net::{TcpListener, TcpSocket, UnixListener};
use tokio_util::sync::CancellationToken;
use tonic::{
    service::Routes,
    transport::{Channel, Endpoint, Server, server::TcpIncoming},
};

use self::tls::Tls;
pub use self::tls::{Pem, SERVER_NAME, crypto_provider};
use crate::{Error, Result, observe, pb::master_server::Master};

/// The largest message that any service takes or sends.
pub const MAX_MESSAGE: usize = 32 << 20;

const WINDOW: u32 = 8 << 20;
const PING: Duration = Duration::from_secs(2);
const PING_TIMEOUT: Duration = Duration::from_secs(4);

/// How this process dials and listens. The default is plain text, and so are Unix sockets in any case.
#[derive(Clone, Debug, Default)]
pub struct Network {
    tls: Option<Arc<Tls>>,
    local_master: Option<Arc<OnceLock<Weak<dyn Master>>>>,
}

pub enum Listener {
    Tcp(TcpListener),
    Unix(UnixListener),
}

impl Listener {
    /// Replaces a socket file that an earlier process left behind.
    pub async fn bind(address: &str) -> Result<Self> {
        let bound = match address.strip_prefix("unix:") {
            Some(path) => {
                let path = PathBuf::from(path);
                let bind = move || crate::disk::replace_socket(&path, || UnixListener::bind(&path));
                tokio::task::spawn_blocking(bind).await?.map(Self::Unix)
            }
            None => bind_tcp(address).await.map(Self::Tcp),
        };
        bound.map_err(|error| Error::from(error).context(format!("can't listen on {address}")))
    }

    pub fn tcp_address(&self) -> Option<SocketAddr> {
        match self {
            Self::Tcp(listener) => listener.local_addr().ok(),
            Self::Unix(_) => None,
        }
    }
}

/// `[::]` stands for every address, of both families or of the one that the machine has.
pub async fn bind_tcp(address: &str) -> io::Result<TcpListener> {
    let every = match address.parse() {
        Ok(every @ SocketAddr::V6(_)) if every.ip().is_unspecified() => every,
        _ => return TcpListener::bind(address).await,
    };
    let Ok(socket) = TcpSocket::new_v6() else {
        return TcpListener::bind((Ipv4Addr::UNSPECIFIED, every.port())).await;
    };
    // Whatever net.ipv6.bindv6only says.
    rustix::net::sockopt::set_ipv6_v6only(&socket, false)?;
    socket.set_reuseaddr(true)?;
    socket.bind(every)?;
    socket.listen(1024)
}

impl Network {
    /// Mutual TLS with `ca.crt`, `tls.crt` and `tls.key` in `dir`. New connections use the files as they are by then.
    pub fn with_tls_dir(dir: &Path) -> Result<Self> {
        Ok(Self { tls: Some(Arc::new(Tls::new(Pem::read(dir)?, Some(dir.to_owned()))?)), local_master: None })
    }

    /// Mutual TLS with certificates that never change.
    pub fn with_tls(pem: Pem) -> Result<Self> {
        Ok(Self { tls: Some(Arc::new(Tls::new(pem, None)?)), local_master: None })
    }

    /// For a process that runs its own, only master. Changes reach that master as plain calls.
    pub fn within_process() -> Self {
        Self { tls: None, local_master: Some(Arc::default()) }
    }

    /// Every master calls this. It matters only on a network `within_process`.
    pub fn host(&self, master: Weak<dyn Master>) {
        if let Some(local_master) = &self.local_master {
            local_master.get_or_init(|| master);
        }
    }

    pub(crate) fn local_master(&self) -> Option<Arc<dyn Master>> {
        self.local_master.as_ref()?.get()?.upgrade()
    }

    /// Connects on first use, and again after each failure.
    pub fn channel(&self, address: &str) -> Result<Channel> {
        let uri = if address.starts_with("unix:") { address.to_owned() } else { format!("http://{address}") };
        let endpoint = Endpoint::from_shared(uri).map_err(|_| Error::invalid(format!("bad address {address:?}")))?;
        let endpoint = endpoint
            .connect_timeout(Duration::from_secs(2))
            .http2_keep_alive_interval(PING)
            .keep_alive_timeout(PING_TIMEOUT)
            .initial_stream_window_size(WINDOW)
            .initial_connection_window_size(4 * WINDOW);
        let Some(tls) = self.tls.clone().filter(|_| !address.starts_with("unix:")) else {
            return Ok(endpoint.connect_lazy());
        };
        let address = address.to_owned();
        let connector = tower::service_fn(move |_| tls.clone().connect(address.clone()));
        Ok(endpoint.connect_with_connector_lazy(connector))
    }

    /// Serves until `stop`, without waiting for calls in flight: callers repeat them elsewhere.
    #[inline(never)]
    pub fn serve(&self, listener: Listener, routes: Routes, stop: CancellationToken) -> crate::Running {
        Box::pin(self.clone().serve_until(listener, routes, stop))
    }

    async fn serve_until(self, listener: Listener, routes: Routes, stop: CancellationToken) -> Result<()> {
        let server = Server::builder()
            .http2_keepalive_interval(Some(5 * PING))
            .initial_stream_window_size(WINDOW)
            .initial_connection_window_size(4 * WINDOW);
        let routes = observe::rpc::server(routes);
        let serving = async {
            match (listener, self.tls.clone()) {
                (Listener::Tcp(listener), Some(tls)) => {
                    server.serve_with_incoming_shutdown(routes, tls.accept(listener), stop.cancelled()).await
                }
                (Listener::Tcp(listener), None) => {
                    let incoming = TcpIncoming::from(listener).with_nodelay(Some(true));
                    server.serve_with_incoming_shutdown(routes, incoming, stop.cancelled()).await
                }
                (Listener::Unix(listener), _) => {
                    let (incoming, accepting) = unix::accept(listener);
                    tokio::select! {
                        served = server.serve_with_incoming_shutdown(routes, incoming, stop.cancelled()) => served,
                        () = accepting => Ok(()),
                    }
                }
            }
        };
        let abandoned = async {
            stop.cancelled().await;
            tokio::time::sleep(Duration::from_millis(100)).await;
        };
        tokio::select! {
            result = serving => result.map_err(|error| Error::io(format!("the RPC server failed: {error}"))),
            () = abandoned => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_unspecified_ipv6_address_takes_ipv4_too() {
        let listener = bind_tcp("[::]:0").await.unwrap();
        tokio::net::TcpStream::connect((Ipv4Addr::LOCALHOST, listener.local_addr().unwrap().port())).await.unwrap();
    }
}
