//! ClickHouse's HTTP interface.

mod browser;
mod listener;
mod request;
mod response;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::{DefaultBodyLimit, Request, State};
use axum::http::StatusCode;
use axum::response::Response;
use axum::routing::get;
use futures::StreamExt;
use tally_types::Result;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::Service;
use crate::access::Pem;
use crate::input::MAX_EXTERNAL_BYTES;
use crate::job::Job;
use request::{Call, SharedBody};

/// How long the rest of a refused body is read and dropped.
const DISCARD_TIME: Duration = Duration::from_secs(5);

pub(crate) async fn serve(
    listener: TcpListener,
    tls: Option<&Pem>,
    service: Arc<Service>,
    extra: Router,
    shutdown: CancellationToken,
) -> Result<()> {
    let routes = Router::new()
        .route("/", get(statement).post(statement))
        .route("/ping", get(ping))
        .route("/ready", get(ready))
        // Where load balancers that were set up for ClickHouse look.
        .route("/replicas_status", get(ready))
        .with_state(service)
        .merge(extra)
        .layer(DefaultBodyLimit::max(MAX_EXTERNAL_BYTES));
    let listener = listener::Listener::new(listener, tls)?;
    Ok(axum::serve(listener, routes).with_graceful_shutdown(shutdown.cancelled_owned()).await?)
}

async fn ping(State(service): State<Arc<Service>>) -> (StatusCode, &'static str) {
    if service.coordinator.is_alive().await {
        (StatusCode::OK, "Ok.\n")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "The disk does not answer.\n")
    }
}

async fn ready(State(service): State<Arc<Service>>) -> (StatusCode, &'static str) {
    match service.coordinator.is_ready().await {
        true => (StatusCode::OK, "Ok.\n"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "Not ready.\n"),
    }
}

async fn statement(State(service): State<Arc<Service>>, request: Request) -> Response {
    let (head, body) = request.into_parts();
    if head.method.is_safe() && head.uri.query().is_none_or(str::is_empty) {
        return Response::new("Ok.\n".into());
    }

    let (body, mut query_id) = (SharedBody::new(body), String::new());
    let run = async {
        browser::check(&head.headers, service.trusts_loopback)?;
        let mut call = Call::parse(head)?;
        query_id.clone_from(&call.query_id);
        let (name, password) = call.credentials()?;
        let caller = service.users.authenticate(&name, &password).await?;

        // Only a known user may make the server hold uploaded files.
        call.read_form(&body).await?;
        let lease = service.sessions.lease(&service.coordinator, &caller, call.session()?)?;
        let (delivery, held_bytes, input) = (call.delivery()?, call.held_bytes()?, body.clone());
        let job = Job::start(service.clone(), lease, delivery, move |service, session, waiter| {
            call.into_request(waiter.reader(input.pieces()), service, session)
        })?;
        response::respond(job, delivery, held_bytes).await
    };

    let mut response = match run.await {
        Ok(response) => response,
        Err(error) => {
            // A client that is still sending would see a broken connection instead of the message.
            let pieces = body.pieces().take_while(|piece| std::future::ready(piece.is_ok()));
            _ = tokio::time::timeout(DISCARD_TIME, pieces.count()).await;
            response::failure(&error)
        }
    };

    response::set(response.headers_mut(), "x-clickhouse-query-id", &query_id);
    response
}
