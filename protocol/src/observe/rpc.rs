//! RPCs as calls. Each is named like `Master/Lookup`, and lasts until its answer begins.

use std::convert::Infallible;

use tonic::{
    body::Body,
    codegen::http::{Request, Response},
    service::Routes,
};
use tower::Service;

use super::{Call, Kind, Stage};

/// Those that the server holds on purpose, and those that last as long as the data that they carry.
const WAITING: [&str; 9] =
    ["KeepAlive", "Acquire", "Flush", "TakeTasks", "TakeBatch", "Discard", "Replicate", "Snapshot", "Restore"];

fn begin(kind: Kind, path: &str) -> Call {
    // A client can send any path.
    let is_plain =
        |name: &&str| name.len() <= 64 && name.bytes().all(|byte| byte.is_ascii_alphabetic() || byte == b'/');
    let name = path.rsplit('.').next().filter(is_plain).unwrap_or("other");
    Call::begin(kind, name).may_wait(name.split_once('/').is_some_and(|(_, method)| WAITING.contains(&method)))
}

/// The build script puts this around each call of the generated clients.
pub(crate) fn client<F: Future>(path: &str, call: F) -> impl Future<Output = F::Output> + use<F> {
    let stage = if path.starts_with("/larder.v1.Peer/") { Stage::Peer } else { Stage::Master };
    begin(Kind::RpcClient, path).run_as(stage, call)
}

/// What a server serves in place of `routes`.
pub fn server(
    routes: Routes,
) -> impl Service<Request<Body>, Response = Response<Body>, Error = Infallible, Future: Send> + Clone + Send {
    let mut routes = routes.prepare();
    tower::service_fn(move |request: Request<Body>| {
        begin(Kind::RpcServer, request.uri().path()).run(routes.call(request))
    })
}
