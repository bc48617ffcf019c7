//! A proxy on loopback in front of the S3 server, which misbehaves as a test tells it to.

use std::{
    collections::{BTreeMap, VecDeque},
    io::{self, BufRead, BufReader, Read, Write},
    net::{SocketAddr, TcpListener, TcpStream},
    sync::{Arc, Mutex},
    thread,
    time::Duration,
};

use crate::DEADLINE;

const SERVER_PORT: u16 = 9000;

/// Names are in lower case.
type Headers = BTreeMap<String, String>;
type Script = Arc<dyn Fn(&Call) -> Reply + Send + Sync>;

/// Which of S3's calls a request is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    List,
    Head,
    Get,
    Put,
    Copy,
    Delete,
    Begin,
    Part,
    Complete,
    Abort,
    ListUploads,
}

#[derive(Clone)]
pub struct Call {
    pub method: String,
    pub uri: String,
    pub headers: Headers,
    pub body: Vec<u8>,
}

#[derive(Clone)]
pub struct Reply {
    pub status: u16,
    pub headers: Headers,
    pub body: Vec<u8>,
    pub delivery: Delivery,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Delivery {
    Whole,
    /// The connection is reset before the first byte.
    Lost,
    /// Nothing comes, until the client gives up.
    Withheld,
    /// Half of the body, and then a reset.
    Reset,
    /// Half of the body, and then an orderly close.
    Short,
    /// Half of the body, and then nothing.
    Stalled,
    /// Half of the body, and then a byte a second.
    Trickle,
}

impl Call {
    /// Decoded.
    pub fn query(&self, name: &str) -> Option<String> {
        let query = self.uri.split_once('?')?.1;
        url::form_urlencoded::parse(query.as_bytes()).find(|pair| pair.0 == name).map(|pair| pair.1.into())
    }

    pub fn kind(&self) -> Kind {
        let has = |name| self.query(name).is_some();
        match self.method.as_str() {
            "HEAD" => Kind::Head,
            "GET" if has("uploads") => Kind::ListUploads,
            "GET" if self.uri.contains('?') => Kind::List,
            "GET" => Kind::Get,
            "PUT" if has("uploadId") => Kind::Part,
            "PUT" if self.headers.contains_key("x-amz-copy-source") => Kind::Copy,
            "PUT" => Kind::Put,
            "POST" if has("uploads") => Kind::Begin,
            "POST" => Kind::Complete,
            _ if has("uploadId") => Kind::Abort,
            _ => Kind::Delete,
        }
    }

    /// The real server's reply.
    pub fn forward(&self) -> Reply {
        self.forward_to(SERVER_PORT)
    }

    /// The reply of another server on loopback.
    pub fn forward_to(&self, port: u16) -> Reply {
        let mut server = TcpStream::connect(("127.0.0.1", port)).unwrap();
        server.set_read_timeout(Some(DEADLINE)).unwrap();
        // In HTTP/1.0 a body simply ends with the connection.
        let sent =
            write_message(&mut server, &format!("{} {} HTTP/1.0", self.method, self.uri), &self.headers, &self.body);
        let (mut server, mut body) = (BufReader::new(server), Vec::new());
        let (line, headers) = read_head(&mut server).unwrap();
        // But on a busy machine SeaweedFS may leave it open for two minutes.
        let length = match headers.get("content-length") {
            _ if self.method == "HEAD" || line[1] == "204" => 0,
            length => length.map_or(u64::MAX, |length| length.parse().unwrap()),
        };
        // A server that refuses a request without reading its body resets the connection.
        let ended = sent.and(server.by_ref().take(length).read_to_end(&mut body));
        assert!(ended.is_ok() || line[1].starts_with('4'), "{ended:?}");
        Reply { status: line[1].parse().unwrap(), headers, body, delivery: Delivery::Whole }
    }
}

impl Reply {
    pub fn new(status: u16, body: impl Into<Vec<u8>>) -> Self {
        Self { status, headers: Headers::new(), body: body.into(), delivery: Delivery::Whole }
    }

    /// As S3 words one.
    pub fn error(status: u16, code: &str) -> Self {
        Self::new(status, format!("<Error><Code>{code}</Code><Message>{code}</Message></Error>"))
    }

    pub fn with(mut self, name: &str, value: impl ToString) -> Self {
        self.headers.insert(name.into(), value.to_string());
        self
    }

    pub fn delivered(self, delivery: Delivery) -> Self {
        Self { delivery, ..self }
    }
}

#[derive(Default)]
struct State {
    script: Option<Script>,
    planned: VecDeque<(Kind, Script)>,
    seen: Vec<Kind>,
}

/// It forwards every call until it is told otherwise.
pub struct Proxy {
    address: SocketAddr,
    state: Arc<Mutex<State>>,
}

impl Proxy {
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Self { address: listener.local_addr().unwrap(), state: Arc::default() };
        let state = Arc::downgrade(&proxy.state);
        thread::spawn(move || {
            while let (Ok((client, _)), Some(state)) = (listener.accept(), state.upgrade()) {
                thread::spawn(move || serve(client, &state));
            }
        });
        proxy
    }

    pub fn endpoint(&self) -> String {
        format!("http://{}", self.address)
    }

    /// From now on `script` answers the calls for which nothing is planned.
    pub fn always(&self, script: impl Fn(&Call) -> Reply + Send + Sync + 'static) {
        self.state.lock().unwrap().script = Some(Arc::new(script));
    }

    /// Plans the answer to one call of this kind. The test fails if that call never comes.
    pub fn once(&self, kind: Kind, script: impl Fn(&Call) -> Reply + Send + Sync + 'static) {
        self.state.lock().unwrap().planned.push_back((kind, Arc::new(script)));
    }

    /// How many such calls have come.
    pub fn count(&self, kind: Kind) -> usize {
        self.state.lock().unwrap().seen.iter().filter(|seen| **seen == kind).count()
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        let state = std::mem::take(&mut self.state);
        let unused: Vec<_> = state.lock().unwrap().planned.iter().map(|(kind, _)| *kind).collect();
        drop(state);
        // Wakes the listener, which then ends.
        let _ = TcpStream::connect(self.address);
        assert!(unused.is_empty() || thread::panicking(), "faults were planned for calls that never came: {unused:?}");
    }
}

fn serve(mut client: TcpStream, state: &Mutex<State>) -> io::Result<()> {
    client.set_read_timeout(Some(DEADLINE))?;
    let mut reader = BufReader::new(client.try_clone()?);
    let ([method, uri], headers) = read_head(&mut reader)?;
    let mut body = vec![0; headers.get("content-length").map_or(0, |length| length.parse().unwrap())];
    reader.read_exact(&mut body)?;
    let call = Call { method, uri, headers, body };
    let script = {
        let mut state = state.lock().unwrap();
        state.seen.push(call.kind());
        let planned = state.planned.iter().position(|(kind, _)| *kind == call.kind());
        planned.and_then(|at| state.planned.remove(at)).map(|(_, script)| script).or(state.script.clone())
    };
    let Reply { status, mut headers, body, delivery } = script.map_or_else(|| call.forward(), |script| script(&call));
    headers.insert("connection".into(), "close".into());
    if call.kind() != Kind::Head || !headers.contains_key("content-length") {
        headers.insert("content-length".into(), body.len().to_string());
    }
    let sent = match delivery {
        _ if call.kind() == Kind::Head => 0,
        Delivery::Whole => body.len(),
        _ => body.len() / 2,
    };
    if !matches!(delivery, Delivery::Lost | Delivery::Withheld) {
        write_message(&mut client, &format!("HTTP/1.1 {status} -"), &headers, &body[..sent])?;
    }
    match delivery {
        Delivery::Lost | Delivery::Reset => Ok(rustix::net::sockopt::set_socket_linger(&client, Some(Duration::ZERO))?),
        Delivery::Withheld | Delivery::Stalled => reader.read(&mut [0]).map(drop),
        Delivery::Trickle => body[sent..].chunks(1).try_for_each(|byte| {
            thread::sleep(Duration::from_secs(1));
            client.write_all(byte)
        }),
        Delivery::Whole | Delivery::Short => Ok(()),
    }
}

/// The first two words of the first line, and the headers.
fn read_head(reader: &mut impl BufRead) -> io::Result<([String; 2], Headers)> {
    let mut lines = reader.lines();
    let first = lines.next().ok_or(io::ErrorKind::UnexpectedEof)??;
    let mut words = first.split(' ').map(str::to_owned);
    let mut headers = Headers::new();
    while let Some((name, value)) = lines.next().ok_or(io::ErrorKind::UnexpectedEof)??.split_once(':') {
        headers.insert(name.to_lowercase(), value.trim().into());
    }
    Ok(([(); 2].map(|()| words.next().unwrap_or_default()), headers))
}

fn write_message(to: &mut TcpStream, line: &str, headers: &Headers, body: &[u8]) -> io::Result<()> {
    let headers: String = headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
    to.write_all(format!("{line}\r\n{headers}\r\n").as_bytes())?;
    to.write_all(body)
}
