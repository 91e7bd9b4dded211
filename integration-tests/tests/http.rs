//! The HTTP interface, as a driver sees it.

use std::io::{Read, Write};
use std::net::TcpStream;

use tally_formats::{Codec, Compressor};
use tally_testkit::{Deployment, wait_for};

use crate::server;

pub const ENDLESS: &str = "SELECT count() FROM numbers(1000000000000) WHERE sleep(0.01) = 0";

pub struct Answer {
    pub status: u16,
    head: String,
    pub body: Vec<u8>,
}

impl Answer {
    pub fn parse(bytes: &[u8]) -> Answer {
        let split = bytes.windows(4).position(|window| window == b"\r\n\r\n").expect("a whole head");
        let head = String::from_utf8_lossy(&bytes[..split]).into_owned();
        Answer { status: head[9..12].parse().unwrap(), head, body: bytes[split + 4..].to_vec() }
    }

    pub fn header(&self, name: &str) -> &str {
        self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).unwrap_or_default()
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }
}

/// `line` is the method and the target.
pub fn request(line: &str, headers: &[&str], body: &[u8]) -> Vec<u8> {
    let host = (!headers.iter().any(|header| header.starts_with("Host"))).then_some("Host: localhost");
    let headers: String = headers.iter().copied().chain(host).map(|header| format!("{header}\r\n")).collect();
    let head = format!("{line} HTTP/1.1\r\n{headers}Connection: close\r\nContent-Length: {}\r\n\r\n", body.len());
    [head.as_bytes(), body].concat()
}

pub fn open(server: &Deployment, bytes: &[u8]) -> TcpStream {
    let mut stream = TcpStream::connect(("127.0.0.1", server.http_port)).unwrap();
    stream.write_all(bytes).unwrap();
    stream
}

pub fn send(server: &Deployment, line: &str, headers: &[&str], body: impl AsRef<[u8]>) -> Answer {
    let mut bytes = Vec::new();
    open(server, &request(line, headers, body.as_ref())).read_to_end(&mut bytes).unwrap();
    Answer::parse(&bytes)
}

pub fn wait_until_running(server: &Deployment, query_id: &str, is_running: bool) {
    let sql = format!("SELECT count() FROM system.processes WHERE query_id = '{query_id}'");
    wait_for("the process list", || ((server.http.query(&sql) == "1\n") == is_running).then_some(()));
}

#[test]
fn a_statement_comes_from_the_url_and_the_body() {
    let server = server();
    let answer =
        send(&server, "POST /?query=SELECT&param_n=41&query_id=q1&default_format=CSV", &[], "{n:UInt8} + 1, 'a'");
    assert_eq!((answer.status, answer.text().as_str()), (200, "42,\"a\"\n"));
    let headers = ["x-clickhouse-query-id", "x-clickhouse-format", "x-clickhouse-timezone"];
    assert_eq!(headers.map(|name| answer.header(name)), ["q1", "CSV", "UTC"]);
    assert_eq!(answer.header("content-type"), "text/csv; charset=UTF-8; header=absent");
    assert!(answer.header("x-clickhouse-summary").contains(r#""result_rows":"1""#));
    assert_eq!(
        send(&server, "GET /?query=SELECT+currentDatabase()", &["X-ClickHouse-Database: system"], "").text(),
        "system\n"
    );
    assert_eq!(send(&server, "GET /ping", &[], "").text(), "Ok.\n");
    assert_eq!(send(&server, "GET /?query=SELECT+hex('%E9%2B')", &[], "").text(), "E92B\n");

    let refusals = [
        ("POST /", "SELECT * FROM absent", 404, "60"),
        ("POST /", "SELEC 1", 400, "62"),
        ("POST /?param_s=%E9", "SELECT {s:String}", 400, "36"),
        ("POST /", "SELECT * FROM {t:Identifier}", 400, "456"),
        ("POST /?max_treads=1", "SELECT 1", 404, "115"),
        ("POST /", "SELECT 1 INTO OUTFILE 'x'", 500, "358"),
        ("GET /?query=CREATE+DATABASE+d", "", 403, "164"),
        ("POST /", &format!("SELECT 1{} + 1", " ".repeat(5 << 20)), 400, "62"),
    ];
    for (line, body, status, code) in refusals {
        let answer = send(&server, line, &[], body);
        assert_eq!((answer.status, answer.header("x-clickhouse-exception-code")), (status, code), "{}", answer.text());
        assert!(answer.text().starts_with(&format!("Code: {code}. ")));
    }
}

#[test]
fn a_parameter_may_be_a_name_and_is_never_more_than_one() {
    let server = server();
    let http = server.http.with("param_db", "default").with("param_t", "t; DROP `it`").with("param_c", "n");
    http.query("CREATE TABLE {db:Identifier}.{t:Identifier} ({c:Identifier} UInt8) ENGINE = Memory");
    http.try_insert("INSERT INTO {t: Identifier} ({c:Identifier}) FORMAT CSV", "7\n").unwrap();
    assert_eq!(
        http.query("SELECT {c:Identifier}, {c:String}, '{c:Identifier}' FROM {t:Identifier}"),
        "7\tn\t{c:Identifier}\n"
    );
    assert_eq!(http.query("SHOW TABLES"), "t; DROP `it`\n");
}

#[test]
fn clickhouses_own_compression_goes_both_ways() {
    let server = server();
    // As `clickhouse-compressor` writes them.
    let statement =
        b"\xab\x2f\xd0\xa3\x0a\x50\x68\x7a\x6d\xf8\x3d\xcd\x2a\xca\x4b\x8f\x82\x13\0\0\0\x09\0\0\0\x90SELECT 42";
    let result = b"\x4e\xf7\xb0\x7a\x56\xb1\x48\x6d\xbd\x8e\x5a\x1f\x94\xfd\xbd\xef\x82\x0d\0\0\0\x03\0\0\0\x3042\n";
    let answer = send(&server, "POST /?compress=1&decompress=1", &["Accept-Encoding: gzip"], statement);
    assert_eq!((answer.header("content-encoding"), &answer.body[..]), ("", &result[..]));
    let refusal = send(&server, "POST /?compress=1&decompress=1", &[], &statement[..30]);
    assert_eq!((refusal.status, refusal.text().contains("ends inside a block")), (400, true));
}

#[test]
fn the_first_statements_of_the_go_java_and_rust_drivers_are_answered() {
    let server = server();
    let hello = "SELECT displayName(), toTypeName(revision()), currentUser(), timezone(), version() != ''";
    assert_eq!(server.http.query(hello), "tallyhouse\tUInt32\tdefault\tUTC\t1\n");
    assert!(server.http.with("describe_include_subcolumns", 0).query("DESCRIBE system.one").starts_with("dummy\t"));
    let (info, head) = (&b"\x01\0\x02\xff\xff\xff\xff\0"[..], &b"\x01\x01\x01n\x05UInt8"[..]);
    let blocks = [
        (0, [head, b"\x07"].concat()),
        (54405, [info, head, b"\x07"].concat()),
        (54460, [info, head, b"\0\x07"].concat()),
    ];
    for (revision, block) in blocks {
        let line = format!("POST /?default_format=Native&client_protocol_version={revision}");
        assert_eq!(send(&server, &line, &[], "SELECT 7 AS n").body, block, "{revision}");
    }
}

#[test]
fn a_session_keeps_its_state_and_runs_one_statement_at_a_time() {
    let server = server();
    let session = server.http.with("session_id", "s");
    assert!(session.with("session_check", 1).try_query("SELECT 1").unwrap_err().contains("SESSION_NOT_FOUND"));
    session.query("CREATE TEMPORARY TABLE t (n UInt8)");
    session.query("INSERT INTO t VALUES (7)");
    assert!(server.http.try_query("SELECT n FROM t").is_err());

    let connection = open(&server, &request("POST /?session_id=s&query_id=slow", &[], ENDLESS.as_bytes()));
    wait_until_running(&server, "slow", true);
    assert!(session.try_query("SELECT 1").unwrap_err().contains("SESSION_IS_LOCKED"));
    drop(connection);
    wait_until_running(&server, "slow", false);
    assert_eq!(wait_for("the session", || session.with("close_session", 1).try_query("SELECT n FROM t").ok()), "7\n");
    assert!(session.try_query("SELECT n FROM t").is_err());
}

#[test]
fn bodies_and_results_may_be_compressed() {
    let server = server();
    server.http.query("CREATE TABLE t (n UInt8) ENGINE = MergeTree ORDER BY n");
    for (codec, count) in [Codec::Gzip, Codec::Deflate, Codec::Zstd, Codec::Lz4].into_iter().zip(1..) {
        let body = Compressor::new(codec, 0).unwrap().finish(b"INSERT INTO t FORMAT RowBinary\n\n").unwrap();
        let encoding = format!("Content-Encoding: {}", codec.name());
        assert_eq!(send(&server, "POST /", &[&encoding], &body).status, 200);
        assert!(send(&server, "POST /", &[&encoding], &body[..body.len() - 2]).text().contains("CANNOT_DECOMPRESS"));

        let accept = format!("Accept-Encoding: br, {}", codec.name());
        let answer = send(&server, "POST /?enable_http_compression=1", &[&accept], "SELECT sum(n) FROM t");
        assert_eq!(answer.header("content-encoding"), codec.name());
        let text = std::io::read_to_string(codec.decompress(Box::new(std::io::Cursor::new(answer.body))).unwrap());
        assert_eq!(text.unwrap(), format!("{}\n", count * b'\n'));
    }
    assert!(send(&server, "POST /", &["Content-Encoding: br"], "x").text().contains("use gzip"));
}

#[test]
fn an_insert_that_is_refused_or_cut_short_stores_nothing() {
    let server = server();
    server.http.query("CREATE TABLE t (n UInt8) ENGINE = MergeTree ORDER BY n");
    let rows = "1\n".repeat(200_000);
    let refusal = server.http.try_insert("INSERT INTO t FORMAT CSV", format!("{rows}x\n{}", rows.repeat(20)));
    assert!(refusal.unwrap_err().contains("Line 200001, column n: Cannot read 'x'"));

    let whole = request("POST /?query=INSERT+INTO+t+FORMAT+CSV&query_id=cut", &[], rows.as_bytes());
    let connection = open(&server, &whole[..whole.len() - 2]);
    wait_until_running(&server, "cut", true);
    drop(connection);
    wait_until_running(&server, "cut", false);
    assert_eq!(server.http.query("SELECT count() FROM t"), "0\n");
}

#[test]
fn an_error_after_output_has_begun_cannot_be_missed() {
    let server = server();
    let failing = |at: u32| {
        format!(
            "SELECT repeat('x', 100), throwIf(number = {at}) FROM numbers(99999) SETTINGS max_block_size = 500, max_threads = 1"
        )
    };
    assert_eq!(send(&server, "POST /", &[], failing(2000)).status, 500);
    assert_eq!(send(&server, "POST /?wait_end_of_query=1", &[], failing(20_000)).status, 500);

    let answer = send(&server, "POST /", &[], failing(20_000));
    let tag = answer.header("x-clickhouse-exception-tag");
    assert_eq!(answer.status, 200);
    assert!(answer.text().contains(&format!("__exception__\r\n{tag}\r\nCode: 395. ")));
    assert!(!answer.text().ends_with("\r\n0\r\n\r\n"), "the body must not end as a whole one does");
}

#[test]
fn the_files_of_a_form_are_tables() {
    let server = server();
    let part = |head: &str, data: &str| format!("--cut\r\nContent-Disposition: form-data; {head}\r\n\r\n{data}\r\n");
    let form = [
        part("name=\"query\"", "SELECT name FROM people WHERE id IN (SELECT _1 FROM ids)"),
        part("name=\"people\"; filename=\"p\"", "1,Ada\n2,Bo\n"),
        part("name=\"ids\"; filename=\"i\"", "2\n"),
    ];
    let line = "POST /?people_structure=id+UInt8,name+String&people_format=CSV&ids_types=UInt8";
    let answer =
        send(&server, line, &["Content-Type: multipart/form-data; boundary=cut"], form.concat() + "--cut--\r\n");
    assert_eq!(answer.text(), "Bo\n");
}
