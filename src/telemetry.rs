//! Where logs and traces go.

use std::io::IsTerminal;

use opentelemetry::KeyValue;
use opentelemetry::trace::TracerProvider;
use opentelemetry_otlp::{SpanExporter, WithExportConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::SdkTracerProvider;
use tally_types::Result;
use tally_types::process::host_name;
use tracing::{Level, Metadata};
use tracing_subscriber::filter::{FilterExt, filter_fn};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{EnvFilter, Layer};

use crate::config::{Config, invalid};

/// Sends the last spans when dropped.
pub struct Traces(Option<SdkTracerProvider>);

impl Drop for Traces {
    fn drop(&mut self) {
        if let Some(Err(problem)) = self.0.take().map(|provider| provider.shutdown()) {
            tracing::warn!("The last spans were not exported: {problem}");
        }
    }
}

/// Exports spans to a collector, under the role's name and the node's address or the host's name.
fn provider(endpoint: &str, config: &Config, role: &str) -> Result<SdkTracerProvider> {
    if !endpoint.starts_with("http://") {
        return Err(invalid(
            "otlp_endpoint must look like http://host:4317; for TLS, run a collector beside this process",
        ));
    }
    let exporter = SpanExporter::builder().with_tonic().with_endpoint(endpoint).build().map_err(invalid)?;

    let instance = match config.identity() {
        Ok((_, address)) if role == "node" => address,
        _ => host_name(),
    };
    let resource = Resource::builder()
        .with_service_name(format!("tallyhouse-{role}"))
        .with_attribute(KeyValue::new("service.instance.id", instance));
    Ok(SdkTracerProvider::builder().with_batch_exporter(exporter).with_resource(resource.build()).build())
}

/// Starts logging to standard error, and exporting spans if a collector is named. Needs a runtime.
pub fn start(config: &Config, role: &str) -> Result<Traces> {
    let provider = config.otlp_endpoint.as_ref().map(|endpoint| provider(endpoint, config, role)).transpose()?;
    opentelemetry::global::set_text_map_propagator(TraceContextPropagator::new());

    // Whatever the log level, so that `warn` neither stops the traces nor takes the ids from the warnings.
    let is_own_span =
        |found: &Metadata| found.is_span() && *found.level() <= Level::INFO && found.target().starts_with("tally");
    let own_spans = || filter_fn(is_own_span).with_max_level_hint(Level::INFO);
    let spans = provider.as_ref().map(|provider| {
        let layer = tracing_opentelemetry::layer().with_tracer(provider.tracer("tallyhouse"));
        layer.with_location(false).with_threads(false).with_filter(own_spans())
    });

    let text = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_ansi(std::io::stderr().is_terminal());
    let logs = match config.log_json {
        Some(true) => text.json().flatten_event(true).with_current_span(false).boxed(),
        _ => text.boxed(),
    };
    let level = EnvFilter::try_new(config.log.as_deref().unwrap_or("info"));
    let level = level.map_err(|problem| invalid(format!("Cannot use the option log: {problem}")))?;

    tracing_subscriber::registry()
        .with(logs.with_filter(level.or(own_spans())))
        .with(spans)
        .try_init()
        .map_err(invalid)?;
    Ok(Traces(provider))
}
