//! Where logs, traces and metrics go.

use std::io::IsTerminal;
use std::time::Duration;

use axum::routing::get;
use metrics_exporter_prometheus::PrometheusBuilder;
use opentelemetry::trace::TracerProvider;
use opentelemetry_otlp::{SpanExporter, WithExportConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::SdkTracerProvider;
use tally_types::Result;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{EnvFilter, Layer};

use crate::config::{Config, invalid};

const LATENCY_BUCKETS_SECONDS: [f64; 10] = [0.001, 0.004, 0.016, 0.064, 0.25, 1.0, 4.0, 16.0, 64.0, 256.0];

/// Sends the last spans when dropped.
pub struct Traces(Option<SdkTracerProvider>);

impl Drop for Traces {
    fn drop(&mut self) {
        if let Some(Err(problem)) = self.0.take().map(|provider| provider.shutdown()) {
            tracing::warn!("The last spans were not exported: {problem}");
        }
    }
}

/// Starts logging to standard error, and exporting spans if a collector is named. Needs a runtime.
pub fn start(config: &Config, role: &str) -> Result<Traces> {
    let provider = |endpoint: &String| {
        let exporter = SpanExporter::builder().with_tonic().with_endpoint(endpoint).build().map_err(invalid)?;
        let resource = Resource::builder().with_service_name(format!("tallyhouse-{role}")).build();
        Result::<_>::Ok(SdkTracerProvider::builder().with_batch_exporter(exporter).with_resource(resource).build())
    };
    let provider = config.otlp_endpoint.as_ref().map(provider).transpose()?;
    opentelemetry::global::set_text_map_propagator(TraceContextPropagator::new());
    let spans =
        provider.as_ref().map(|provider| tracing_opentelemetry::layer().with_tracer(provider.tracer("tallyhouse")));
    let text = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_ansi(std::io::stderr().is_terminal());
    let logs = if config.log_json == Some(true) { text.json().boxed() } else { text.boxed() };
    let filter = EnvFilter::try_new(config.log.as_deref().unwrap_or("info")).map_err(invalid)?;
    tracing_subscriber::registry().with(logs).with(spans).with(filter).try_init().map_err(invalid)?;
    Ok(Traces(provider))
}

/// Starts recording metrics, and gives the route that shows them.
pub fn metrics(memory: std::sync::Arc<tally_types::MemoryBudget>) -> Result<axum::Router> {
    let builder = PrometheusBuilder::new().set_buckets(&LATENCY_BUCKETS_SECONDS).map_err(invalid)?;
    let handle = builder.install_recorder().map_err(invalid)?;
    // Samples pile up until they are folded into their histograms, whether or not anyone scrapes.
    let upkeep = handle.clone();
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(Duration::from_secs(5)).await;
            upkeep.run_upkeep();
        }
    });
    let render = move || async move {
        metrics::gauge!("tallyhouse_memory_reserved_bytes").set(memory.used_bytes() as f64);
        handle.render()
    };
    Ok(axum::Router::new().route("/metrics", get(render)))
}
