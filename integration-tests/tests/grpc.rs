//! ClickHouse's gRPC service, through its generated client.

use futures::{StreamExt, stream};
use tally_formats::{Codec, Compressor};
use tally_proto::clickhouse::click_house_client::ClickHouseClient;
use tally_proto::clickhouse::{ExternalTable, NameAndType, QueryInfo, Result as Reply};
use tally_testkit::Deployment;
use tonic::codec::CompressionEncoding;
use tonic::transport::{Channel, Endpoint};

use crate::http::{ENDLESS, wait_until_running};
use crate::server;

pub async fn channel(server: &Deployment) -> Channel {
    Endpoint::from_shared(format!("http://127.0.0.1:{}", server.grpc_port)).unwrap().connect().await.unwrap()
}

pub fn query(sql: &str) -> QueryInfo {
    QueryInfo { query: sql.into(), ..QueryInfo::default() }
}

/// The last reply of each of the four methods, with the output of all its replies.
pub async fn by_every_method(channel: Channel, info: QueryInfo) -> [Reply; 4] {
    let gather = async |replies: tonic::Streaming<Reply>| {
        let replies: Vec<Reply> = replies.map(Result::unwrap).collect().await;
        let output = replies.iter().flat_map(|reply| reply.output.to_vec()).collect();
        Reply { output, ..replies[replies.len() - 1].clone() }
    };
    let (mut client, one) = (ClickHouseClient::new(channel), || stream::iter([info.clone()]));
    [
        client.execute_query(info.clone()).await.unwrap().into_inner(),
        client.execute_query_with_stream_input(one()).await.unwrap().into_inner(),
        gather(client.execute_query_with_stream_output(info.clone()).await.unwrap().into_inner()).await,
        gather(client.execute_query_with_stream_io(one()).await.unwrap().into_inner()).await,
    ]
}

async fn run(server: &Deployment, messages: Vec<QueryInfo>) -> Reply {
    let mut client = ClickHouseClient::new(channel(server).await);
    client.execute_query_with_stream_input(stream::iter(messages)).await.unwrap().into_inner()
}

fn piece(data: &[u8]) -> QueryInfo {
    QueryInfo { input_data: data.to_vec().into(), next_query_info: true, ..QueryInfo::default() }
}

#[tokio::test]
async fn every_method_answers_and_reports_errors() {
    let server = server();
    for reply in by_every_method(channel(&server).await, query("SELECT number FROM numbers(3)")).await {
        assert_eq!((&*reply.output, reply.stats.unwrap().rows), (&b"0\n1\n2\n"[..], 3));
    }
    for reply in by_every_method(channel(&server).await, query("SELECT * FROM absent")).await {
        assert_eq!(
            reply.exception.map(|exception| (exception.code, exception.name)),
            Some((60, "UNKNOWN_TABLE".into()))
        );
    }
    let refused = [
        QueryInfo { jwt: "x".into(), ..query("SELECT 1") },
        QueryInfo { output_compression_type: "br".into(), ..query("SELECT 1") },
    ];
    for info in refused {
        assert!(run(&server, vec![info]).await.exception.unwrap().display_text.contains("is not supported"));
    }
}

#[tokio::test]
async fn a_second_statement_on_a_stream_is_refused() {
    let server = server();
    server.http.query("CREATE TABLE t (n UInt8) ENGINE = MergeTree ORDER BY n");
    let mut client = ClickHouseClient::new(channel(&server).await);

    let first = query("INSERT INTO t VALUES (1)");
    let promising = QueryInfo { next_query_info: true, ..query("INSERT INTO t VALUES (10)") };
    for (first, cause) in [(first, "only the first was run"), (promising, "the second was not run")] {
        let messages = stream::iter([first, query("INSERT INTO t VALUES (100)")]);
        let replies = client.execute_query_with_stream_io(messages).await.unwrap().into_inner();
        let last = replies.map(Result::unwrap).collect::<Vec<_>>().await.pop().unwrap();
        assert!(last.exception.unwrap().display_text.contains(cause), "{cause}");
    }
    assert_eq!(server.http.query("SELECT sum(n) FROM t"), "1\n");

    // The same text with each piece of data is still one statement.
    let repeated = |data| QueryInfo { query: "INSERT INTO t FORMAT TSV".into(), ..piece(data) };
    let reply = run(&server, vec![repeated(b"2\n"), repeated(b"4\n"), QueryInfo::default()]).await;
    assert_eq!((reply.exception, server.http.query("SELECT sum(n) FROM t").as_str()), (None, "7\n"));
}

#[tokio::test]
async fn a_result_has_its_totals_extremes_columns_and_figures() {
    let server = server();
    let info = QueryInfo {
        settings: [("extremes".into(), "1".into())].into(),
        output_format: "CSV".into(),
        send_output_columns: true,
        query_id: "mine".into(),
        ..query("SELECT number % 3 AS k, count() AS n FROM numbers(10) GROUP BY k WITH TOTALS ORDER BY k LIMIT 2")
    };
    let reply = run(&server, vec![info]).await;
    assert_eq!([reply.output, reply.totals, reply.extremes], ["0,4\n1,3\n", "0,10\n", "0,3\n1,4\n"]);
    assert_eq!([reply.query_id, reply.time_zone, reply.output_format], ["mine", "UTC", "CSV"]);
    assert_eq!(reply.output_columns[1], NameAndType { name: "n".into(), r#type: "UInt64".into() });
    assert_eq!((reply.progress.unwrap().read_rows, reply.stats.unwrap().rows_before_limit), (10, 3));
}

#[tokio::test]
async fn input_may_be_cut_at_any_byte_but_must_end() {
    let server = server();
    server.http.query("CREATE TABLE t (n UInt8, s String) ENGINE = MergeTree ORDER BY n");
    let insert = QueryInfo { next_query_info: true, ..query("INSERT INTO t FORMAT CSV") };
    let data = Compressor::new(Codec::Zstd, 0).unwrap().finish("1,\"é\n\"\n2,b".as_bytes()).unwrap();
    let mut messages = vec![QueryInfo { input_compression_type: "zstd".into(), ..insert.clone() }];
    messages.extend(data.chunks(1).map(piece));
    assert_eq!(run(&server, messages.clone()).await.exception.unwrap().name, "CANNOT_READ_ALL_DATA");
    messages.push(QueryInfo::default());
    assert_eq!(run(&server, messages).await.progress.unwrap().written_rows, 2);

    let cancel = QueryInfo { cancel: true, ..QueryInfo::default() };
    assert!(run(&server, vec![insert.clone(), piece(b"9,z\n"), cancel]).await.cancelled);
    let delimited = QueryInfo { input_data_delimiter: "\n".into(), ..insert };
    run(&server, vec![delimited, piece(b"3,c"), piece(b"4,d"), QueryInfo::default()]).await;
    assert_eq!(server.http.query("SELECT * FROM t ORDER BY n FORMAT Values"), "(1,'é\\n'),(2,'b'),(3,'c'),(4,'d')");
}

#[tokio::test]
async fn external_tables_sessions_and_compression() {
    let server = server();
    let table = |data: &'static str| {
        let columns = vec![NameAndType { name: String::new(), r#type: "UInt8".into() }];
        vec![ExternalTable { columns, data: data.into(), ..ExternalTable::default() }]
    };
    let first =
        QueryInfo { external_tables: table("1\n2\n"), next_query_info: true, ..query("SELECT sum(_1) FROM _data") };
    let reply = run(&server, vec![first, QueryInfo { external_tables: table("4\n"), ..QueryInfo::default() }]).await;
    assert_eq!(reply.output, "7\n");

    let in_session = |sql| QueryInfo { session_id: "s".into(), output_compression_type: "gzip".into(), ..query(sql) };
    run(&server, vec![in_session("USE system")]).await;
    let client = ClickHouseClient::new(channel(&server).await).accept_compressed(CompressionEncoding::Gzip);
    let response = client
        .send_compressed(CompressionEncoding::Gzip)
        .execute_query(in_session("SELECT currentDatabase()"))
        .await
        .unwrap();
    assert_eq!(response.metadata().get("grpc-encoding").unwrap(), "gzip");
    let output = Codec::Gzip.decompress(Box::new(std::io::Cursor::new(response.into_inner().output))).unwrap();
    assert_eq!(std::io::read_to_string(output).unwrap(), "system\n");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_running_query_reports_progress_and_stops_when_told_or_dropped() {
    let server = server();
    for is_told in [true, false] {
        let (tell, told) = tokio::sync::oneshot::channel();
        let first = QueryInfo { query_id: "endless".into(), ..query(ENDLESS) };
        let messages = stream::iter([first]).chain(stream::once(told).filter_map(async |message| message.ok()));
        let mut client = ClickHouseClient::new(channel(&server).await);
        let mut replies = client.execute_query_with_stream_io(messages).await.unwrap().into_inner();
        while replies.message().await.unwrap().unwrap().progress.is_none_or(|progress| progress.read_rows == 0) {}
        if is_told {
            tell.send(QueryInfo { cancel: true, ..QueryInfo::default() }).unwrap();
            while !replies.message().await.unwrap().unwrap().cancelled {}
        } else {
            drop((tell, replies));
        }
        wait_until_running(&server, "endless", false);
    }
}

#[tokio::test]
async fn health_and_reflection_are_served() {
    use tonic_health::pb::health_check_response::ServingStatus;
    use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
    use tonic_reflection::pb::v1::{ServerReflectionRequest, server_reflection_request::MessageRequest};

    let server = server();
    let mut health = tonic_health::pb::health_client::HealthClient::new(channel(&server).await);
    let mut statuses = health.watch(tonic_health::pb::HealthCheckRequest::default()).await.unwrap().into_inner();
    while statuses.message().await.unwrap().unwrap().status() != ServingStatus::Serving {}

    let message_request = Some(MessageRequest::ListServices(String::new()));
    let ask = stream::iter([ServerReflectionRequest { host: String::new(), message_request }]);
    let mut answers = ServerReflectionClient::new(channel(&server).await).server_reflection_info(ask).await.unwrap();
    assert!(format!("{:?}", answers.get_mut().message().await.unwrap()).contains("clickhouse.grpc.ClickHouse"));
}
