//! A small HTTP/1.1 server: one thread, one request on each connection, and a bound on everything.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Read, Write};
use std::time::{Duration, Instant};

use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Poll, Token, Waker};

/// One more evicts the oldest, so idle connections cannot keep a probe out.
const MOST_CONNECTIONS: usize = 32;
const MOST_REQUEST_BYTES: usize = 8 << 10;
const MOST_HEADERS: usize = 64;
/// To send a request and take the answer.
const PATIENCE: Duration = Duration::from_secs(10);
/// After each connection, so that a flood of them takes little from a CPU that has other work.
const REST: Duration = Duration::from_millis(2);

const STOP: Token = Token(0);
const LISTENER: Token = Token(1);

pub(super) struct Response {
    pub(super) status: &'static str,
    pub(super) content_type: &'static str,
    pub(super) body: String,
}

impl Response {
    pub(super) fn text(status: &'static str, body: impl Into<String>) -> Self {
        Self { status, content_type: "text/plain; charset=utf-8", body: body.into() + "\n" }
    }

    fn to_bytes(&self, with_body: bool) -> Vec<u8> {
        let Self { status, content_type, body } = self;
        let head = format!(
            "HTTP/1.1 {status}\r\nContent-Type: {content_type}\r\nContent-Length: {}\r\n\
             Allow: GET, HEAD\r\nCache-Control: no-store\r\nConnection: close\r\n\r\n",
            body.len()
        );
        (head + if with_body { body } else { "" }).into_bytes()
    }
}

pub(super) struct Server {
    poll: Poll,
    listener: TcpListener,
    /// Tokens rise, so the first is the oldest.
    connections: BTreeMap<Token, Connection>,
    last_token: Token,
}

impl Server {
    /// The waker stops it.
    pub(super) fn new(listener: std::net::TcpListener) -> io::Result<(Self, Waker)> {
        listener.set_nonblocking(true)?;
        // Connections are taken slowly, so a long queue of them would make health checks time out.
        rustix::net::listen(&listener, 64)?;
        let (poll, mut listener) = (Poll::new()?, TcpListener::from_std(listener));
        poll.registry().register(&mut listener, LISTENER, Interest::READABLE)?;
        let stop = Waker::new(poll.registry(), STOP)?;
        Ok((Self { poll, listener, connections: BTreeMap::new(), last_token: LISTENER }, stop))
    }

    /// `answer` is given a path without its query.
    pub(super) fn serve(mut self, answer: &dyn Fn(&str) -> Response) -> io::Result<()> {
        let (mut events, mut may_accept) = (Events::with_capacity(2 * MOST_CONNECTIONS), false);
        loop {
            let oldest = self.connections.values().next();
            let left = oldest.map(|oldest| PATIENCE.saturating_sub(oldest.since.elapsed()));
            match self.poll.poll(&mut events, if may_accept { Some(REST) } else { left }) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                other => other?,
            }
            for token in events.iter().map(mio::event::Event::token) {
                match token {
                    STOP => return Ok(()),
                    LISTENER => may_accept = true,
                    _ => self.advance(token, answer),
                }
            }
            self.connections.retain(|_, connection| connection.since.elapsed() < PATIENCE);
            may_accept = may_accept && self.accept();
        }
    }

    /// Takes one connection, and says whether more may wait.
    fn accept(&mut self) -> bool {
        let accepted = self.listener.accept();
        std::thread::sleep(REST);
        let mut stream = match accepted {
            Ok((stream, _)) => stream,
            Err(error) => return error.kind() != ErrorKind::WouldBlock,
        };
        if self.connections.len() >= MOST_CONNECTIONS {
            self.connections.pop_first();
        }
        self.last_token.0 += 1;
        let both = Interest::READABLE | Interest::WRITABLE;
        if self.poll.registry().register(&mut stream, self.last_token, both).is_ok() {
            let (since, stage) = (Instant::now(), Stage::Reading(Vec::new()));
            self.connections.insert(self.last_token, Connection { stream, since, stage });
        }
        true
    }

    fn advance(&mut self, token: Token, answer: &dyn Fn(&str) -> Response) {
        let Some(connection) = self.connections.get_mut(&token) else { return };
        if !connection.advance(answer).is_err_and(|error| error.kind() == ErrorKind::WouldBlock) {
            self.connections.remove(&token);
        }
    }
}

struct Connection {
    stream: TcpStream,
    since: Instant,
    stage: Stage,
}

enum Stage {
    Reading(Vec<u8>),
    /// With how much has gone.
    Writing(Vec<u8>, usize),
}

impl Connection {
    /// Goes on until the answer is sent, or the socket would block.
    fn advance(&mut self, answer: &dyn Fn(&str) -> Response) -> io::Result<()> {
        loop {
            let count = match &mut self.stage {
                Stage::Reading(request) => {
                    let mut piece = [0; 4096];
                    let count = self.stream.read(&mut piece)?;
                    request.extend(&piece[..count]);
                    if let Some(response) = respond(request, answer) {
                        self.stage = Stage::Writing(response, 0);
                    }
                    count
                }
                Stage::Writing(response, sent) if *sent == response.len() => 0,
                Stage::Writing(response, sent) => {
                    self.stream.write(&response[*sent..]).inspect(|count| *sent += count)?
                }
            };
            if count == 0 {
                return Ok(());
            }
        }
    }
}

/// `None` until the request's head is whole.
fn respond(bytes: &[u8], answer: &dyn Fn(&str) -> Response) -> Option<Vec<u8>> {
    let mut headers = [httparse::EMPTY_HEADER; MOST_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    let response = match request.parse(bytes) {
        Ok(httparse::Status::Partial) if bytes.len() < MOST_REQUEST_BYTES => return None,
        Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
            Response::text("431 Request Header Fields Too Large", "the request is too long")
        }
        Err(_) => Response::text("400 Bad Request", "this port speaks plain HTTP"),
        Ok(_) if matches!(request.method, Some("GET" | "HEAD")) => {
            answer(request.path.and_then(|path| path.split('?').next()).unwrap_or_default())
        }
        Ok(_) => Response::text("405 Method Not Allowed", "use GET"),
    };
    Some(response.to_bytes(request.method != Some("HEAD")))
}
