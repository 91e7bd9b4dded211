//! A connection to any of several coordinators.

use std::collections::HashMap;
use std::io::Read;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use futures::{Stream, StreamExt};
use tally_proto::clickhouse::QueryInfo;
/// A piece of a result: output, progress, statistics.
pub use tally_proto::clickhouse::Result as Reply;
use tally_proto::clickhouse::click_house_client::ClickHouseClient;
use tally_types::{Code, Error, Result, error};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::mpsc::Sender;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Streaming;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint};

const INPUT_CHUNK_BYTES: usize = 1 << 20;
const MAX_REPLY_BYTES: usize = 1 << 30;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const PROBE_TIMEOUT: Duration = Duration::from_secs(1);
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(20);

const INSERT_RETRIES: u32 = 6;

/// The errors after which an insert is sent again: it may have been stored, or may succeed on another try.
const RETRYABLE_CODES: [Code; 5] = [
    Code::NETWORK_ERROR,
    Code::UNKNOWN_STATUS_OF_INSERT,
    Code::ALL_CONNECTION_TRIES_FAILED,
    Code::TOO_FEW_LIVE_REPLICAS,
    Code::TIMEOUT_EXCEEDED,
];

/// The most that a coordinator allows.
const SESSION_IDLE_SECONDS: u32 = 3600;

/// Where a [`Client`] connects, and as whom.
#[derive(Clone, Default)]
pub struct ClientOptions {
    /// The coordinators' `host:port`. The first that answers is used until it fails.
    pub addresses: Vec<String>,
    pub user: String,
    pub password: String,
    /// Empty for the user's default.
    pub database: String,
    /// Statements that share a session id share their SET, USE and temporary tables, on one coordinator.
    /// If the session is lost, one statement fails with `SESSION_NOT_FOUND`, and the next starts it afresh.
    pub session_id: String,
    /// With the PEM text of a certificate authority, the connection uses TLS.
    pub authority: Option<Vec<u8>>,
}

/// One SQL statement, with its output format and settings. Any string converts into one.
#[derive(Clone, Debug, Default)]
pub struct Statement {
    pub sql: String,
    /// TabSeparated if empty.
    pub format: String,
    pub settings: HashMap<String, String>,
}

impl<T: Into<String>> From<T> for Statement {
    fn from(sql: T) -> Self {
        Statement { sql: sql.into(), ..Statement::default() }
    }
}

/// Runs statements on one of a cluster's coordinators, and moves on to the next when that one fails.
pub struct Client {
    options: ClientOptions,
    endpoints: Vec<Endpoint>,
    /// The coordinator in use, and the connection to it.
    current: AtomicUsize,
    channel: tokio::sync::Mutex<Option<Channel>>,
    /// Whether the server has opened the session, so that its loss must be reported.
    has_session: Arc<AtomicBool>,
}

/// The error for a failed call: with the server's code if it gave one, and otherwise `NETWORK_ERROR`.
pub(crate) fn network(problem: tonic::Status) -> Error {
    let header = problem.metadata().get(tally_proto::EXCEPTION_CODE);
    let stated_code = header.and_then(|code| code.to_str().ok()?.parse().ok());
    Error::new(stated_code.map_or(Code::NETWORK_ERROR, Code), problem.message())
}

/// Whether a call failed before anything was sent.
fn never_began(problem: &tonic::Status) -> bool {
    let mut causes = std::iter::successors(std::error::Error::source(problem), |cause| cause.source());
    causes.any(|cause| cause.is::<tonic::ConnectError>())
}

/// Turns a reply that carries an exception into an error.
fn check_reply(reply: Reply) -> Result<Reply> {
    let Some(exception) = &reply.exception else { return Ok(reply) };
    let code = Code(exception.code);

    // The server's text has the code in front and its name behind, which printing the error would add again.
    let text = exception.display_text.as_str();
    let text = text.strip_prefix(&format!("Code: {}. ", code.0)).unwrap_or(text);
    let text = text.strip_suffix(&format!(" ({})", code.name())).unwrap_or(text);
    Err(Error::new(code, text))
}

/// With the PEM text of an `authority`, the endpoint uses TLS.
fn endpoint(address: &str, authority: Option<&[u8]>) -> Result<Endpoint, tonic::transport::Error> {
    let scheme = if authority.is_some() { "https" } else { "http" };
    let endpoint = Endpoint::from_shared(format!("{scheme}://{address}"))?
        .connect_timeout(CONNECT_TIMEOUT)
        .http2_keep_alive_interval(KEEP_ALIVE_INTERVAL);

    match authority {
        Some(pem) => endpoint.tls_config(ClientTlsConfig::new().ca_certificate(Certificate::from_pem(pem))),
        None => Ok(endpoint),
    }
}

/// What kind of port this is, if it answers a request of HTTP/1.
async fn other_port_kind(address: &str) -> Option<&'static str> {
    let probe = async {
        let mut socket = tokio::net::TcpStream::connect(address).await?;
        socket.write_all(b"GET /ping HTTP/1.0\r\n\r\n").await?;

        let mut start = [0; 12];
        socket.read_exact(&mut start).await?;
        std::io::Result::Ok(start)
    };

    // The native protocol's port answers only to say that it is the wrong one.
    match &tokio::time::timeout(PROBE_TIMEOUT, probe).await.ok()?.ok()? {
        b"HTTP/1.0 400" => Some("the port of the native protocol"),
        start => start.starts_with(b"HTTP/1.").then_some("an HTTP port"),
    }
}

impl Client {
    /// Connects when first used.
    pub fn new(options: ClientOptions) -> Result<Client> {
        let mut endpoints = Vec::new();
        for address in &options.addresses {
            let endpoint = endpoint(address, options.authority.as_deref()).map_err(|problem| {
                error!(BAD_ARGUMENTS, "Cannot use the addresses {:?}: {problem}", options.addresses)
            })?;
            endpoints.push(endpoint);
        }

        Ok(Client { options, endpoints, current: 0.into(), channel: None.into(), has_session: Arc::default() })
    }

    pub fn options(&self) -> &ClientOptions {
        &self.options
    }

    /// The open connection, or a new one to the first coordinator that answers. Each is tried once.
    pub(crate) async fn channel(&self) -> Result<Channel> {
        let mut open = self.channel.lock().await;
        if let Some(channel) = open.as_ref() {
            return Ok(channel.clone());
        }

        for _ in 0..self.endpoints.len() {
            let endpoint = &self.endpoints[self.current.load(Relaxed) % self.endpoints.len()];
            if let Ok(channel) = endpoint.connect().await {
                *open = Some(channel.clone());
                return Ok(channel);
            }
            self.current.fetch_add(1, Relaxed);
        }

        let addresses = self.options.addresses.join(" or ");
        Err(error!(NETWORK_ERROR, "Cannot connect to {addresses}; is a server running there?"))
    }

    /// Replaces the error of a call that made no sense to the other side, if that is because it is another port.
    pub(crate) async fn diagnose(&self, problem: Error) -> Error {
        if problem.code != Code::NETWORK_ERROR {
            return problem;
        }

        for address in &self.options.addresses {
            if let Some(kind) = other_port_kind(address).await {
                return error!(NETWORK_ERROR, "{address} is {kind}; name the gRPC port, which is 9100 by default");
            }
        }
        problem
    }

    /// Runs a statement, streaming `input` to it and its result back. Dropping the stream cancels it.
    ///
    /// A coordinator that cannot be reached is passed over, but nothing that may have started is tried again.
    pub async fn stream(
        &self,
        statement: Statement,
        input: Option<Box<dyn Read + Send>>,
    ) -> Result<impl Stream<Item = Result<Reply>> + use<>> {
        let options = self.options.clone();
        let first = QueryInfo {
            query: statement.sql,
            output_format: statement.format,
            settings: statement.settings.into_iter().collect(),
            user_name: options.user,
            password: options.password,
            database: options.database,
            session_id: options.session_id,
            session_check: self.has_session.load(Relaxed),
            session_timeout: SESSION_IDLE_SECONDS,
            next_query_info: input.is_some(),
            ..QueryInfo::default()
        };

        let outcome = match self.call(first.clone()).await? {
            Err(problem) if never_began(&problem) => self.call(first).await?,
            outcome => outcome,
        };
        let (replies, sender) = match outcome {
            Ok(call) => call,
            Err(problem) => return Err(self.diagnose(network(problem)).await),
        };
        if let Some(input) = input {
            std::thread::spawn(move || send_input(input, &sender));
        }

        let has_session = self.has_session.clone();
        Ok(replies.map(move |reply| {
            let reply = check_reply(reply.map_err(network)?);
            match &reply {
                Ok(_) => has_session.store(true, Relaxed),
                Err(problem) if problem.code == Code::SESSION_NOT_FOUND => has_session.store(false, Relaxed),
                Err(_) => {}
            }
            reply
        }))
    }

    /// The replies, and a way to send more. After a failure the next call goes to the next coordinator.
    async fn call(&self, first: QueryInfo) -> Result<Result<(Streaming<Reply>, Sender<QueryInfo>), tonic::Status>> {
        let (sender, later) = tokio::sync::mpsc::channel(2);
        let mut request = tonic::Request::new(futures::stream::iter([first]).chain(ReceiverStream::new(later)));
        request.metadata_mut().insert(tally_proto::INLINE_TOTALS, 1.into());

        let mut service = ClickHouseClient::new(self.channel().await?).max_decoding_message_size(MAX_REPLY_BYTES);
        let outcome = service.execute_query_with_stream_io(request).await;
        if outcome.is_err() {
            // Of several calls that fail together, only the one that closes the connection moves on.
            let closed = self.channel.lock().await.take();
            if closed.is_some() {
                self.current.fetch_add(1, Relaxed);
            }
        }

        Ok(outcome.map(|replies| (replies.into_inner(), sender)))
    }

    async fn collect(&self, statement: Statement, input: Option<Box<dyn Read + Send>>) -> Result<Vec<u8>> {
        let mut replies = std::pin::pin!(self.stream(statement, input).await?);
        let mut output = Vec::new();
        while let Some(reply) = replies.next().await {
            match reply {
                Ok(reply) => output.extend(reply.output),
                Err(problem) => return Err(self.diagnose(problem).await),
            }
        }
        Ok(output)
    }

    /// Runs a statement, and gives its whole output.
    pub async fn query(&self, statement: impl Into<Statement>) -> Result<Vec<u8>> {
        self.collect(statement.into(), None).await
    }

    /// Runs `INSERT ... FORMAT` over the data until its outcome is known, on other coordinators if need be.
    ///
    /// Every attempt carries the same token, a new one unless the statement's settings give it, so the rows count once.
    pub async fn insert(&self, statement: impl Into<Statement>, data: impl Into<Bytes>) -> Result<()> {
        let mut statement: Statement = statement.into();
        let data: Bytes = data.into();
        let token = statement.settings.entry("insert_deduplication_token".into());
        token.or_insert_with(|| uuid::Uuid::new_v4().to_string());

        let mut retries = 0;
        loop {
            let input = Box::new(std::io::Cursor::new(data.clone()));
            let Err(problem) = self.collect(statement.clone(), Some(input)).await else { return Ok(()) };
            if retries == INSERT_RETRIES || !RETRYABLE_CODES.contains(&problem.code) {
                return Err(problem);
            }

            retries += 1;
            tokio::time::sleep(Duration::from_millis(50 << retries)).await;
        }
    }
}

/// A read that fails cancels the statement, so that half a file is never taken for the whole.
fn send_input(mut input: Box<dyn Read + Send>, sender: &Sender<QueryInfo>) {
    loop {
        let mut data = Vec::new();
        let read = input.by_ref().take(INPUT_CHUNK_BYTES as u64).read_to_end(&mut data);
        let may_have_more = matches!(read, Ok(INPUT_CHUNK_BYTES));

        let message = QueryInfo {
            input_data: data.into(),
            next_query_info: may_have_more,
            cancel: read.is_err(),
            ..QueryInfo::default()
        };
        let call_has_ended = sender.blocking_send(message).is_err();
        if call_has_ended || !may_have_more {
            return;
        }
    }
}
