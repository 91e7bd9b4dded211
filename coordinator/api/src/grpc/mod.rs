//! ClickHouse's gRPC service, with health checks and reflection beside it.

mod admin;
mod replies;
mod request;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt};
use tally_proto::admin::admin_server::AdminServer;
use tally_proto::clickhouse::click_house_server::{ClickHouse, ClickHouseServer};
use tally_proto::clickhouse::{QueryInfo, Result as Reply};
use tally_types::{Error, Result, error};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tonic::codec::CompressionEncoding;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Identity, Server, ServerTlsConfig};
use tonic::{Request, Response, Status, Streaming};
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use crate::Service;
use crate::access::Pem;

/// The most that one message may take, either way. Streams have no limit.
const MAX_MESSAGE_BYTES: usize = 256 << 20;

pub(crate) async fn serve(
    listener: TcpListener,
    tls: Option<&Pem>,
    service: Arc<Service>,
    shutdown: CancellationToken,
) -> Result<()> {
    let mut server = Server::builder()
        .http2_keepalive_interval(Some(Duration::from_secs(30)))
        .initial_stream_window_size(4 << 20)
        .initial_connection_window_size(16 << 20);
    if let Some(pem) = tls {
        let config = ServerTlsConfig::new().identity(Identity::from_pem(&pem.certificate, &pem.key));
        let refuse = |cause| error!(INVALID_CONFIG_PARAMETER, "Cannot use the TLS certificate: {cause}");
        server = server.tls_config(config).map_err(refuse)?;
    }

    let mut queries = ClickHouseServer::new(Queries(service.clone())).max_decoding_message_size(MAX_MESSAGE_BYTES);
    for encoding in [CompressionEncoding::Gzip, CompressionEncoding::Zstd] {
        queries = queries.accept_compressed(encoding).send_compressed(encoding);
    }

    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(tally_proto::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let (reporter, health) = tonic_health::server::health_reporter();
    reporter.set_service_status("", ServingStatus::NotServing).await;

    let serving = server
        .add_service(InterceptedService::new(queries, screen_request))
        .add_service(InterceptedService::new(AdminServer::new(admin::Operations(service.clone())), screen_request))
        .add_service(health)
        .add_service(reflection().build_v1().map_err(Error::internal)?)
        .add_service(reflection().build_v1alpha().map_err(Error::internal)?)
        .serve_with_incoming_shutdown(TcpIncoming::from(listener).with_nodelay(Some(true)), shutdown.cancelled());
    tokio::select! {
        outcome = serving => outcome.map_err(|cause| error!(NETWORK_ERROR, "The gRPC server failed: {cause}")),
        never = report_health(&reporter, &service, &shutdown) => match never {},
    }
}

/// Keeps the health service and the readiness gauge up to date, until it is dropped.
async fn report_health(reporter: &HealthReporter, service: &Service, shutdown: &CancellationToken) -> Infallible {
    loop {
        let is_ready = !shutdown.is_cancelled() && service.coordinator.is_ready().await;
        metrics::gauge!("tallyhouse_coordinator_ready").set(f64::from(is_ready));

        // The empty name stands for the whole server.
        let status = if is_ready { ServingStatus::Serving } else { ServingStatus::NotServing };
        for name in ["", tally_proto::clickhouse::click_house_server::SERVICE_NAME] {
            reporter.set_service_status(name, status).await;
        }

        let pause_ms = if is_ready { 2000 } else { 200 };
        tokio::time::sleep(Duration::from_millis(pause_ms)).await;
    }
}

/// Refuses browsers, and leaves replies uncompressed unless the request is compressed: clients offer to decompress
/// even where it would only slow them.
fn screen_request(mut request: Request<()>) -> Result<Request<()>, Status> {
    let metadata = request.metadata_mut();
    if metadata.contains_key("origin") {
        return Err(Status::permission_denied("A web page may not call this service"));
    }
    if metadata.get("grpc-encoding").is_none_or(|encoding| encoding == "identity") {
        metadata.remove("grpc-accept-encoding");
    }
    Ok(request)
}

type Answer<T> = Result<Response<T>, Status>;
type Replies = BoxStream<'static, Result<Reply, Status>>;

/// The `ClickHouse` service. Its four methods differ only in which directions stream.
struct Queries(Arc<Service>);

impl Queries {
    async fn run(
        &self,
        request: Request<impl Stream<Item = Result<QueryInfo, Status>> + Send + 'static>,
    ) -> BoxStream<'static, Reply> {
        let (metadata, _, messages) = request.into_parts();
        match request::start(&self.0, messages.boxed(), &metadata).await {
            Ok(call) => replies::stream(call).boxed(),
            Err(error) => stream::iter([replies::failure(&error)]).boxed(),
        }
    }
}

fn as_stream(request: Request<QueryInfo>) -> Request<impl Stream<Item = Result<QueryInfo, Status>>> {
    request.map(|message| stream::iter([Ok(message)]))
}

#[tonic::async_trait]
impl ClickHouse for Queries {
    type ExecuteQueryWithStreamOutputStream = Replies;
    type ExecuteQueryWithStreamIOStream = Replies;

    async fn execute_query(&self, request: Request<QueryInfo>) -> Answer<Reply> {
        let replies = self.run(as_stream(request)).await;
        Ok(Response::new(replies::merge(replies).await))
    }

    async fn execute_query_with_stream_input(&self, request: Request<Streaming<QueryInfo>>) -> Answer<Reply> {
        let replies = self.run(request).await;
        Ok(Response::new(replies::merge(replies).await))
    }

    async fn execute_query_with_stream_output(&self, request: Request<QueryInfo>) -> Answer<Replies> {
        Ok(Response::new(self.run(as_stream(request)).await.map(Ok).boxed()))
    }

    async fn execute_query_with_stream_io(&self, request: Request<Streaming<QueryInfo>>) -> Answer<Replies> {
        Ok(Response::new(self.run(request).await.map(Ok).boxed()))
    }
}
