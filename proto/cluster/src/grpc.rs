//! [`NodeApi`] over gRPC.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use async_trait::async_trait;
use futures::stream::{self, BoxStream, StreamExt};
use hyper_util::rt::TokioIo;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tally_types::wire::{Decoder, Encoder};
use tally_types::{Error, Result, bail, error};
use tonic::metadata::MetadataMap;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity, Server, ServerTlsConfig};
use tonic::{Status, Streaming};
use tracing::Instrument;
use tracing::field::Empty;

use self::wire::Envelope;
use self::wire::node_client::NodeClient;
use self::wire::node_server::{Node, NodeServer};
use crate::deadlines::{StreamDeadline, too_late};
use crate::dialer::{Dialer, dial};
use crate::{Frame, Frames, NodeApi, PROTOCOL_VERSION, Reply, Request, StreamRequest, decode, encode, trace};

mod wire {
    tonic::include_proto!("tallyhouse.node.v1");
}

const LARGEST_MESSAGE_BYTES: usize = 1 << 30;
/// What a stream may have in flight, and so what a slow reader lets pile up.
const STREAM_WINDOW_BYTES: u32 = 2 << 20;
/// Large, so that stalled streams cannot starve the others of a connection.
const CONNECTION_WINDOW_BYTES: u32 = 1 << 30;
/// HTTP/2's own 16 KiB would cost a system call for each.
const LARGEST_FRAME_BYTES: u32 = 256 << 10;
const PING_INTERVAL: Duration = Duration::from_secs(1);
/// A peer that leaves a ping unanswered for this long is hung.
const PING_TIMEOUT: Duration = Duration::from_secs(4);

/// How the processes of a cluster know each other.
#[derive(Clone, Default)]
pub struct Security {
    pub secret: Option<String>,
    pub tls: Option<MutualTls>,
}

/// PEM texts. Each side shows its certificate, and accepts those that the authority signed.
#[derive(Clone)]
pub struct MutualTls {
    pub authority: Vec<u8>,
    pub certificate: Vec<u8>,
    pub key: Vec<u8>,
}

impl Security {
    /// A connection that opens when first used, resolves its name again whenever it reopens, and finds a hung peer.
    pub fn channel(&self, address: &str) -> Result<Channel> {
        let bad =
            |cause: tonic::transport::Error| error!(BAD_ARGUMENTS, "Cannot use '{address}' as host:port: {cause}");
        let scheme = if self.tls.is_some() { "https" } else { "http" };
        let mut endpoint = Endpoint::from_shared(format!("{scheme}://{address}"))
            .map_err(bad)?
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_TIMEOUT)
            .max_frame_size(LARGEST_FRAME_BYTES)
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES);

        if let Some(tls) = &self.tls {
            let config = ClientTlsConfig::new()
                .ca_certificate(Certificate::from_pem(&tls.authority))
                .identity(Identity::from_pem(&tls.certificate, &tls.key))
                .timeout(PING_TIMEOUT);
            endpoint = endpoint.tls_config(config).map_err(bad)?;
        }

        // The channel calls this whenever it needs a connection.
        let address = address.to_string();
        let dialer = Arc::new(tokio::sync::Mutex::new(Dialer::new()));
        Ok(endpoint.connect_with_connector_lazy(tower::service_fn(move |_| {
            let address = address.clone();
            let dialer = dialer.clone();
            async move { dialer.lock().await.connect(dial(address)).await.map(TokioIo::new) }
        })))
    }

    /// The listening side of [`channel`](Self::channel).
    pub fn server(&self) -> Result<Server> {
        let server = Server::builder()
            .tcp_nodelay(true)
            .http2_keepalive_interval(Some(PING_INTERVAL * 5))
            .http2_keepalive_timeout(Some(PING_TIMEOUT * 5))
            .http2_max_pending_accept_reset_streams(Some(1024))
            .max_frame_size(LARGEST_FRAME_BYTES)
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES);

        let Some(tls) = &self.tls else { return Ok(server) };
        let config = ServerTlsConfig::new()
            .client_ca_root(Certificate::from_pem(&tls.authority))
            .identity(Identity::from_pem(&tls.certificate, &tls.key));
        server.tls_config(config).map_err(|cause| error!(INVALID_CONFIG_PARAMETER, "Bad TLS files: {cause:?}"))
    }

    /// Adds the protocol version, the secret and the current trace to a call.
    pub fn sign(&self, metadata: &mut MetadataMap) {
        metadata.insert("tally-protocol", PROTOCOL_VERSION.into());
        if let Some(secret) = &self.secret {
            let mut value = tonic::metadata::MetadataValue::from_bytes(secret.as_bytes());
            value.set_sensitive(true);
            metadata.insert_bin("tally-secret-bin", value);
        }
        if let Some(Ok(parent)) = trace::current().map(|parent| parent.parse()) {
            metadata.insert(trace::HEADER, parent);
        }
    }

    /// Refuses a call that [`sign`](Self::sign) did not sign with the same secret, or of a later protocol.
    pub fn admit(&self, metadata: &MetadataMap) -> Result<()> {
        if let Some(secret) = &self.secret {
            let given =
                metadata.get_bin("tally-secret-bin").and_then(|value| value.to_bytes().ok()).unwrap_or_default();
            // Comparing digests takes a time that says nothing of the secret.
            let digest = |bytes| ring::digest::digest(&ring::digest::SHA256, bytes);
            if digest(&given).as_ref() != digest(secret.as_bytes()).as_ref() {
                bail!(AUTHENTICATION_FAILED, "The cluster secret is missing or wrong");
            }
        }

        match metadata.get("tally-protocol").and_then(|value| value.to_str().ok()?.parse::<u32>().ok()) {
            Some(1..=PROTOCOL_VERSION) => Ok(()),
            _ => {
                bail!(UNKNOWN_PROTOCOL, "This node speaks node protocols up to {PROTOCOL_VERSION}: upgrade nodes first")
            }
        }
    }
}

/// A message in its envelope. One that cannot be encoded is replaced by the error that says so.
fn seal(body: &impl Serialize) -> Envelope {
    let body = encode(body).or_else(|failure| encode(&Err::<(), _>(failure))).unwrap_or_default().into();
    Envelope { body, rows: Default::default() }
}

fn open<T: DeserializeOwned>(envelope: &Envelope) -> Result<T> {
    decode(&envelope.body)
}

/// The error for a call that failed in gRPC itself, before or after the node's own work.
fn broken(peer: &str, status: &Status) -> Error {
    match status.code() {
        tonic::Code::Unauthenticated => error!(AUTHENTICATION_FAILED, "{peer}: {}", status.message()),
        tonic::Code::FailedPrecondition => error!(UNKNOWN_PROTOCOL, "{peer}: {}", status.message()),
        _ => error!(NETWORK_ERROR, "{peer}: {}", status.message()),
    }
}

/// The frames of a stream's envelopes. One decoder reads all its blocks, since a dictionary is sent only once.
fn incoming(envelopes: impl futures::Stream<Item = Result<Envelope>> + Send + 'static) -> Frames {
    let mut decoder = Decoder::default();
    Box::pin(envelopes.map(move |envelope| {
        let envelope = envelope?;
        match open::<Result<Frame>>(&envelope)?? {
            Frame::Block(id, _) => Ok(Frame::Block(id, decoder.decode(&envelope.rows)?)),
            other => Ok(other),
        }
    }))
}

/// The reverse of [`incoming`]. A block's rows travel beside its frame, in the wire's own encoding.
fn outgoing(frames: Frames) -> impl futures::Stream<Item = Envelope> {
    let mut encoder = Encoder::default();
    frames.map(move |mut frame| {
        let rows = match &mut frame {
            Ok(Frame::Block(_, block)) => encoder.encode(&std::mem::take(block)),
            _ => Vec::new(),
        };
        Envelope { rows: rows.into(), ..seal(&frame) }
    })
}

/// A node in another process.
pub struct RemoteNode {
    address: String,
    client: NodeClient<Channel>,
    security: Security,
}

impl RemoteNode {
    /// Connects when first used.
    pub fn new(address: &str, security: &Security) -> Result<Self> {
        let client = NodeClient::new(security.channel(address)?).max_decoding_message_size(LARGEST_MESSAGE_BYTES);
        Ok(RemoteNode { address: address.to_string(), client, security: security.clone() })
    }

    fn signed<T>(&self, message: T) -> tonic::Request<T> {
        let mut request = tonic::Request::new(message);
        self.security.sign(request.metadata_mut());
        request
    }
}

#[async_trait]
impl NodeApi for RemoteNode {
    async fn call(&self, request: Request) -> Result<Reply> {
        let mut client = self.client.clone();
        let call = client.call(self.signed(seal(&request)));
        let answer = match request.deadline() {
            Some(limit) => tokio::time::timeout(limit, call).await.map_err(|_| too_late(&self.address, limit))?,
            None => call.await,
        };
        open(answer.map_err(|status| broken(&self.address, &status))?.get_ref())?
    }

    async fn stream(&self, request: StreamRequest, input: Frames) -> Result<Frames> {
        let deadline = Arc::new(StreamDeadline::new(&self.address, request.patience()));
        let envelopes = Box::pin(stream::iter([seal(&request)]).chain(outgoing(input)));
        let call = self.signed(Outgoing { envelopes, deadline: deadline.clone() });
        let answer = deadline.wait(self.client.clone().exchange(call)).await?;
        let envelopes = answer.map_err(|status| broken(&self.address, &status))?.into_inner();

        // The first message accepts the request, or refuses it.
        let mut answer = Answer { address: self.address.clone(), envelopes, deadline };
        let accepted = answer.next().await?.ok_or_else(|| error!(NETWORK_ERROR, "{}: no answer", self.address))?;
        open::<Result<()>>(&accepted)??;

        Ok(incoming(stream::try_unfold(answer, |mut answer| async move {
            Ok(answer.next().await?.map(|envelope| (envelope, answer)))
        })))
    }
}

/// What a caller sends on a stream. It tells the deadline who is waiting for whom.
struct Outgoing {
    envelopes: BoxStream<'static, Envelope>,
    deadline: Arc<StreamDeadline>,
}

impl futures::Stream for Outgoing {
    type Item = Envelope;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Envelope>> {
        let next = self.envelopes.poll_next_unpin(cx);
        match &next {
            Poll::Ready(Some(envelope)) => self.deadline.input_taken(envelope.body.len() + envelope.rows.len()),
            Poll::Ready(None) => self.deadline.input_taken(0),
            Poll::Pending => self.deadline.input_awaited(),
        }
        next
    }
}

/// What a caller gets back on a stream.
struct Answer {
    address: String,
    envelopes: Streaming<Envelope>,
    deadline: Arc<StreamDeadline>,
}

impl Answer {
    async fn next(&mut self) -> Result<Option<Envelope>> {
        let message = self.deadline.wait(self.envelopes.message()).await?;
        message.map_err(|status| broken(&self.address, &status))
    }
}

/// Serves `node` to those who hold the secret.
pub fn node_service(node: Arc<dyn NodeApi>, security: Security) -> NodeServer<NodeService> {
    NodeServer::new(NodeService { node, security }).max_decoding_message_size(LARGEST_MESSAGE_BYTES)
}

/// See [`node_service`].
pub struct NodeService {
    node: Arc<dyn NodeApi>,
    security: Security,
}

impl NodeService {
    /// Checks the caller, and gives its `traceparent`.
    fn admit(&self, metadata: &MetadataMap) -> Result<Option<String>, Status> {
        self.security.admit(metadata).map_err(|error| match error.code {
            tally_types::Code::AUTHENTICATION_FAILED => Status::unauthenticated(error.message),
            _ => Status::failed_precondition(error.message),
        })?;
        Ok(metadata.get(trace::HEADER).and_then(|value| value.to_str().ok()).map(String::from))
    }
}

/// Serves a request in a span under the caller's. One with neither a trace nor a query id, such as Raft's, gets none.
async fn traced<T>(
    name: &'static str,
    query_id: Option<String>,
    traceparent: Option<String>,
    serve: impl Future<Output = Result<T>>,
) -> Result<T> {
    if traceparent.is_none() && query_id.is_none() {
        return serve.await;
    }
    let span = tracing::info_span!("request", otel.name = name, query_id, trace_id = Empty);
    trace::join(&span, traceparent.as_deref());
    span.in_scope(|| tracing::debug!("request received"));
    serve.instrument(span.clone()).await.inspect_err(|error| trace::fail(&span, error))
}

#[async_trait]
impl Node for NodeService {
    type ExchangeStream = BoxStream<'static, Result<Envelope, Status>>;

    async fn call(&self, request: tonic::Request<Envelope>) -> Result<tonic::Response<Envelope>, Status> {
        let traceparent = self.admit(request.metadata())?;
        let reply = async {
            let request: Request = open(request.get_ref())?;
            traced(request.name(), None, traceparent, self.node.call(request)).await
        };
        Ok(tonic::Response::new(seal(&reply.await)))
    }

    async fn exchange(
        &self,
        request: tonic::Request<Streaming<Envelope>>,
    ) -> Result<tonic::Response<Self::ExchangeStream>, Status> {
        let traceparent = self.admit(request.metadata())?;
        let mut input = request.into_inner();
        let first = input.message().await?.ok_or_else(|| Status::invalid_argument("an empty stream"))?;

        let opened = async {
            let request: StreamRequest = open(&first)?;
            let name = request.name();
            let query_id = request.query_id().map(String::from);
            let input = incoming(input.map(|envelope| envelope.map_err(|status| broken("the sender", &status))));
            traced(name, query_id, traceparent, self.node.stream(request, input)).await
        };

        // The first message back accepts the request, or refuses it.
        let (accepted, frames) = match opened.await {
            Ok(frames) => (Ok(()), frames),
            Err(error) => (Err(error), stream::empty().boxed()),
        };
        Ok(tonic::Response::new(Box::pin(stream::iter([seal(&accepted)]).chain(outgoing(frames)).map(Ok))))
    }
}
