//! A web server that gives one answer to everything, and counts its callers.

use std::{
    io::{BufRead, BufReader, Write},
    net::TcpListener,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    thread,
};

/// It lasts as long as the test program.
pub struct WebMock {
    pub url: String,
    callers: Arc<AtomicU64>,
}

impl WebMock {
    /// `answer` is the status, and any header lines.
    pub fn start(address: &str, answer: &str) -> Self {
        let listener = TcpListener::bind((address, 0)).unwrap();
        let mock = Self { url: format!("http://{}/", listener.local_addr().unwrap()), callers: Arc::default() };
        let answer = format!("HTTP/1.1 {answer}\r\ncontent-length: 0\r\nconnection: close\r\n\r\n");
        let callers = mock.callers.clone();
        thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                callers.fetch_add(1, SeqCst);
                BufReader::new(&stream).lines().map_while(Result::ok).find(String::is_empty);
                // The caller may have left.
                let _ = stream.write_all(answer.as_bytes());
            }
        });
        mock
    }

    pub fn callers(&self) -> u64 {
        self.callers.load(SeqCst)
    }
}
