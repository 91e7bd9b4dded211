//! Spans as a collector receives them, and the ids in log lines.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use opentelemetry_proto::tonic::collector::trace::v1::trace_service_server::{TraceService, TraceServiceServer};
use opentelemetry_proto::tonic::collector::trace::v1::{ExportTraceServiceRequest, ExportTraceServiceResponse};
use opentelemetry_proto::tonic::common::v1::{KeyValue, any_value};
use opentelemetry_proto::tonic::trace::v1::Span;
use serde_json::Value;
use tally_proto::clickhouse::click_house_client::ClickHouseClient;
use tally_testkit::{Deployment, Signal, wait_for};
use tokio::runtime::Runtime;
use tonic::transport::server::TcpIncoming;

use crate::PROGRAM;
use crate::http::send;

/// The span in which the client makes its calls.
const CLIENT_SPAN: u64 = 0x00f0_67aa_0ba9_02b7;

fn traceparent(trace: u128) -> String {
    format!("00-{trace:032x}-{CLIENT_SPAN:016x}-01")
}

fn attribute(attributes: &[KeyValue], key: &str) -> String {
    match attributes.iter().find(|pair| pair.key == key).and_then(|pair| pair.value.clone()?.value) {
        Some(any_value::Value::StringValue(text)) => text,
        _ => String::new(),
    }
}

/// Each span, with the instance that sent it.
#[derive(Clone, Default)]
struct Collector(Arc<Mutex<Vec<(String, Span)>>>);

#[tonic::async_trait]
impl TraceService for Collector {
    async fn export(
        &self,
        request: tonic::Request<ExportTraceServiceRequest>,
    ) -> Result<tonic::Response<ExportTraceServiceResponse>, tonic::Status> {
        for batch in request.into_inner().resource_spans {
            let instance = attribute(&batch.resource.unwrap().attributes, "service.instance.id");
            let spans = batch.scope_spans.into_iter().flat_map(|scope| scope.spans);
            self.0.lock().unwrap().extend(spans.map(|span| (instance.clone(), span)));
        }
        Ok(tonic::Response::new(ExportTraceServiceResponse::default()))
    }
}

impl Collector {
    /// Also gives the flag that names it.
    fn start(runtime: &Runtime) -> (Collector, String) {
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let (collector, flag) =
            (Collector::default(), format!("--otlp-endpoint=http://{}", listener.local_addr().unwrap()));
        let server = tonic::transport::Server::builder().add_service(TraceServiceServer::new(collector.clone()));
        runtime.spawn(server.serve_with_incoming(TcpIncoming::from(listener)));
        (collector, flag)
    }

    fn spans(&self, trace: u128) -> Vec<(String, Span)> {
        self.0.lock().unwrap().iter().filter(|(_, span)| span.trace_id == trace.to_be_bytes()).cloned().collect()
    }

    /// The names from the client's span down to each span of a trace, and the instances that sent such a span.
    fn paths(&self, trace: u128) -> BTreeMap<String, BTreeSet<String>> {
        let (spans, mut paths) = (self.spans(trace), BTreeMap::<_, BTreeSet<_>>::new());
        let parent =
            |child: &Span| spans.iter().map(|(_, span)| span).find(|span| span.span_id == child.parent_span_id);
        for (instance, span) in &spans {
            let mut line: Vec<_> = std::iter::successors(Some(span), |span| parent(span)).collect();
            line.reverse();
            if line[0].parent_span_id == CLIENT_SPAN.to_be_bytes() {
                let names: Vec<_> = line.iter().map(|span| span.name.as_str()).collect();
                paths.entry(names.join(" > ")).or_default().insert(instance.clone());
            }
        }
        paths
    }

    /// Waits until each path has come from so many instances.
    #[track_caller]
    fn expect(&self, trace: u128, wanted: &[(&str, usize)]) {
        for (path, instances) in wanted {
            let has_come = || self.paths(trace).get(*path).is_some_and(|found| found.len() >= *instances);
            wait_for(&format!("{path} from {instances} processes in trace {trace}"), || has_come().then_some(()));
        }
    }
}

fn run_traced(server: &Deployment, trace: u128, sql: &str) -> String {
    let header = format!("traceparent: {}", traceparent(trace));
    send(server, &format!("POST /?query_id=q{trace}"), &[&header], sql).text()
}

#[test]
fn one_trace_follows_a_statement_to_every_shard() {
    let runtime = Runtime::new().unwrap();
    let (collector, flag) = Collector::start(&runtime);
    let cluster = Deployment::start(PROGRAM, &["cluster", "--shards=2", "--replicas=2", "--log=warn", &flag]);
    cluster.http.query("CREATE TABLE t (n UInt64) ENGINE = MergeTree ORDER BY n");
    assert_eq!(run_traced(&cluster, 1, "INSERT INTO t SELECT number FROM numbers(100)"), "");
    assert_eq!(run_traced(&cluster, 2, "SELECT sum(n) FROM t WHERE n + 1 IN (SELECT n FROM t)"), "4851\n");
    assert_eq!(run_traced(&cluster, 3, "INSERT INTO t SELECT number FROM numbers(400000)"), "");
    assert!(run_traced(&cluster, 4, "SELECT * FROM absent").contains("UNKNOWN_TABLE"));
    runtime.block_on(async {
        let mut request = tonic::Request::new(crate::grpc::query("SELECT max(n) FROM t"));
        request.metadata_mut().insert("traceparent", traceparent(5).parse().unwrap());
        let reply = ClickHouseClient::new(crate::grpc::channel(&cluster).await).execute_query(request).await;
        assert_eq!(&*reply.unwrap().into_inner().output, b"399999\n");
    });

    let small = [
        ("query > rehearse", 2),
        ("query > insert > stage", 2),
        ("query > insert > stage > copy > store", 2),
        ("query > insert > commit", 2),
    ];
    collector.expect(1, &small);
    collector.expect(2, &[("query > catalog", 1), ("query > fragment", 2)]);
    collector.expect(3, &[("query > stage > copy > store", 2), ("query > commit", 2)]);
    collector.expect(4, &[("query", 1)]);
    collector.expect(5, &[("query > fragment", 2)]);

    let query = |trace| collector.spans(trace).into_iter().find(|(_, span)| span.name == "query").unwrap().1;
    assert_eq!(attribute(&query(2).attributes, "query_id"), "q2");
    assert_eq!([2, 4].map(|trace| query(trace).status.unwrap_or_default().message), ["", "UNKNOWN_TABLE"]);
    // Neither a statement's own threads nor background work may start a trace.
    let spans = collector.0.lock().unwrap().clone();
    let roots = spans.iter().filter(|(_, span)| span.parent_span_id.is_empty());
    assert_eq!(roots.map(|(_, span)| span.name.as_str()).collect::<BTreeSet<_>>(), ["query"].into());
}

/// The query id and the trace id of each line with this message.
fn logged_ids(server: &Deployment, message: &str) -> Vec<[String; 2]> {
    let log = server.log();
    let whole_lines = log.split_inclusive('\n').filter(|line| line.ends_with('\n'));
    let lines =
        whole_lines.map(|line| serde_json::from_str::<Value>(line).unwrap_or_else(|_| panic!("not JSON: {line}")));
    let ids =
        |line: Value| ["query_id", "trace_id"].map(|key| line["spans"][0][key].as_str().unwrap_or_default().into());
    lines.filter(|line| line["message"] == message).map(ids).collect()
}

const STATEMENT_LOG: &str = "--log=warn,tally_coordinator=debug,tally_cluster=debug";

#[test]
fn logs_on_both_sides_carry_the_query_and_trace_ids() {
    let runtime = Runtime::new().unwrap();
    let (collector, flag) = Collector::start(&runtime);
    let cluster = Deployment::start(PROGRAM, &["cluster", "--log-json", STATEMENT_LOG, &flag]);
    cluster.http.query("CREATE TABLE t (n UInt64) ENGINE = MergeTree ORDER BY n");
    cluster.http.with("query_id", "own").query("SELECT sum(n) FROM t");

    let ids = logged_ids(&cluster, "query ended").into_iter().find(|[query_id, _]| query_id == "own").unwrap();
    assert!(logged_ids(&cluster, "request received").contains(&ids), "{ids:?}");
    // A process that is told to stop sends what it still holds.
    cluster.end(cluster.processes.len() - 1, Signal::TERM);
    let spans = collector.spans(u128::from_str_radix(&ids[1], 16).unwrap());
    assert!(spans.iter().any(|(_, span)| span.name == "query"));
}

#[test]
fn without_a_collector_logs_carry_the_clients_trace_id() {
    let server = Deployment::start(PROGRAM, &["server", "--log-json", STATEMENT_LOG]);
    run_traced(&server, 7, "SELECT 1");
    assert_eq!(send(&server, "POST /?query_id=bad", &["traceparent: 00-zz"], "SELECT 1").text(), "1\n");
    assert_eq!(
        logged_ids(&server, "query ended"),
        [["q7".into(), format!("{:032x}", 7)], ["bad".into(), String::new()]]
    );
}

#[test]
fn a_collector_that_hangs_stops_neither_queries_nor_the_shutdown() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let flag = format!("--otlp-endpoint=http://{}", silent.local_addr().unwrap());
    let server = Deployment::start(PROGRAM, &["server", &flag]);
    assert_eq!(run_traced(&server, 1, "SELECT 1"), "1\n");
    server.end(0, Signal::TERM);
    assert!(server.log().contains("The last spans were not exported"));
}
