//! Who may do what, on every route and RPC.

use std::io::{Read, Write};
use std::sync::Arc;

use tally_client::{Client, ClientOptions};
use tally_proto::admin::admin_client::AdminClient;
use tally_proto::admin::partition_change::Action;
use tally_proto::admin::{Empty, Member, MembershipChange, NewShard, PartitionChange, Table};
use tally_proto::clickhouse::QueryInfo;
use tally_testkit::{Deployment, wait_for};
use tonic::Code;

use crate::grpc::{by_every_method, channel, query};
use crate::http::{Answer, request, send};
use crate::{PROGRAM, server};

const PASSWORD: &str = "open-sesame";
/// Of `PASSWORD`, with few rounds so that a debug build checks it quickly.
const HASH: &str = "pbkdf2-sha256:10:c2FsdA:TfhohmFbEY52jxKD3IXnLPGPKlg+ige9qYOptkwXqV8";

fn guarded_server() -> Deployment {
    let user = |name: &str, rest: &str| format!("[users.{name}]\npassword_hash = '{HASH}'\n{rest}\n");
    let text = [
        "log = 'debug'\n[profiles.small]\nmax_result_rows = 2\n".into(),
        user("reader", "role = 'read-only'\nprofile = 'small'"),
        user("writer", "role = 'read-write'"),
        user("boss", "role = 'admin'"),
    ];
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(text.concat().as_bytes()).unwrap();
    let server = Deployment::start(PROGRAM, &["server", "--config", file.path().to_str().unwrap()]);
    let boss = server.http.with("user", "boss").with("password", PASSWORD);
    boss.query("CREATE TABLE t (n UInt8) ENGINE = MergeTree ORDER BY n");
    boss.query("INSERT INTO t VALUES (1)");
    server
}

#[test]
fn http_needs_a_password_and_keeps_it_secret() {
    let server = guarded_server();
    let key = format!("X-ClickHouse-Key: {PASSWORD}");
    for headers in [&["X-ClickHouse-User: reader", &key][..], &["Authorization: Basic cmVhZGVyOm9wZW4tc2VzYW1l"]] {
        assert_eq!(send(&server, "POST /", headers, "SELECT n FROM t").text(), "1\n");
    }
    let strangers: [&[&str]; 5] = [
        &[],
        &["X-ClickHouse-User: reader"],
        &["X-ClickHouse-User: reader", "X-ClickHouse-Key: wrong"],
        &["X-ClickHouse-User: nobody", &key],
        &["Authorization: Bearer x"],
    ];
    for headers in strangers {
        for line in ["POST /?query=SELECT+1", "GET /?query=SELECT+1"] {
            assert_eq!(send(&server, line, headers, "").status, 401, "{line} {headers:?}");
        }
    }
    for path in ["/", "/ping", "/ready", "/replicas_status", "/metrics"] {
        assert_eq!(send(&server, &format!("GET {path}"), &[], "").status, 200, "{path}");
    }
    let boss = server.http.with("user", "boss").with("password", PASSWORD);
    let tables =
        ["query_log", "processes", "settings"].map(|table| boss.query(&format!("SELECT * FROM system.{table}")));
    let shown = tables.concat() + &server.log() + &server.http.get("/metrics").unwrap();
    assert!(shown.contains("SELECT n FROM t") && !shown.contains(PASSWORD) && !shown.contains(HASH));
}

#[test]
fn roles_profiles_and_sessions_belong_to_their_users() {
    let server = guarded_server();
    let users = ["reader", "writer", "boss"].map(|name| server.http.with("user", name).with("password", PASSWORD));
    let statements = [
        ("SELECT * FROM t", 0),
        ("INSERT INTO t VALUES (2)", 1),
        ("ALTER TABLE t DELETE WHERE n = 2", 1),
        ("CREATE DATABASE IF NOT EXISTS d", 1),
        ("DROP DATABASE IF EXISTS d", 1),
        ("ALTER TABLE t FREEZE", 2),
        ("SYSTEM UNFREEZE WITH NAME '1'", 2),
        ("SYSTEM STOP MERGES", 2),
        ("SET GLOBAL max_threads = 1", 2),
    ];
    for (sql, least) in statements {
        for (rank, user) in users.iter().enumerate() {
            let outcome = user.try_query(sql).map(drop).map_err(|message| message.contains("ACCESS_DENIED"));
            assert_eq!(outcome, if rank < least { Err(true) } else { Ok(()) }, "{sql} at rank {rank}");
        }
    }
    assert_eq!(users[1].query("SELECT currentUser()"), "writer\n");
    assert!(users[0].try_query("SELECT * FROM numbers(3)").unwrap_err().contains("max_result_rows"));
    assert!(users[2].try_query("SELECT * FROM file('Cargo.toml', CSV, 's String')").is_err());
    users[2].with("session_id", "s").query("CREATE TEMPORARY TABLE own (n UInt8)");
    assert!(users[0].with("session_id", "s").try_query("SELECT * FROM own").unwrap_err().contains("UNKNOWN_TABLE"));
}

#[tokio::test]
async fn every_rpc_checks_its_caller() {
    let server = guarded_server();
    for (password, code) in [("", 516), ("wrong", 516), (PASSWORD, 497)] {
        let info = QueryInfo { user_name: "reader".into(), password: password.into(), ..query("DROP TABLE t") };
        let replies = by_every_method(channel(&server).await, info).await;
        assert_eq!(replies.map(|reply| reply.exception.unwrap().code), [code; 4]);
    }
}

#[tokio::test]
async fn every_admin_rpc_needs_its_role() {
    let server = guarded_server();
    let table = Table { database: "default".into(), name: "t".into() };
    let change = |action: Action, partition_id: &str| PartitionChange {
        action: action.into(),
        table: Some(table.clone()),
        partition_id: partition_id.into(),
        argument: "b".into(),
        ..Default::default()
    };
    let dry = |change| PartitionChange { dry_run: true, ..change };
    let boss = server.http.with("user", "boss").with("password", PASSWORD);
    let callers =
        [("", "", 0), ("boss", "wrong", 0), ("reader", PASSWORD, 1), ("writer", PASSWORD, 2), ("boss", PASSWORD, 3)];
    for (user, password, rank) in callers {
        // Each change must find something to refuse: an active part, and a detached one.
        let insert = "INSERT INTO t VALUES (1)";
        [insert, "ALTER TABLE t DETACH PARTITION ALL", insert].iter().for_each(|sql| drop(boss.query(sql)));
        let mut admin = AdminClient::with_interceptor(channel(&server).await, |mut request: tonic::Request<()>| {
            request.metadata_mut().insert("x-clickhouse-user", user.parse().unwrap());
            request.metadata_mut().insert("x-clickhouse-key", password.parse().unwrap());
            Ok(request)
        });
        let outcomes = [
            ("ListPartitions", 1, admin.list_partitions(Table::default()).await.err()),
            ("ListMutations", 1, admin.list_mutations(Table::default()).await.err()),
            ("Status", 1, admin.status(Empty {}).await.err()),
            ("ChangePartitions", 2, admin.change_partitions(change(Action::Detach, "all")).await.err()),
            ("ChangePartitions", 2, admin.change_partitions(change(Action::Attach, "all")).await.err()),
            ("ChangePartitions", 2, admin.change_partitions(change(Action::Drop, "all")).await.err()),
            ("ChangePartitions", 3, admin.change_partitions(change(Action::Fetch, "all")).await.err()),
            ("ChangePartitions", 3, admin.change_partitions(change(Action::Freeze, "")).await.err()),
            ("ChangePartitions", 3, admin.change_partitions(change(Action::Restore, "")).await.err()),
            ("ChangePartitions", 2, admin.change_partitions(dry(change(Action::Drop, "all"))).await.err()),
            ("ChangePartitions", 3, admin.change_partitions(dry(change(Action::Fetch, "all"))).await.err()),
            ("ChangePartitions", 3, admin.change_partitions(dry(change(Action::Restore, ""))).await.err()),
            ("ExplainMembership", 3, admin.explain_membership(MembershipChange::default()).await.err()),
            ("AddReplica", 3, admin.add_replica(Member { shard: 9, address: "local".into() }).await.err()),
            ("RemoveReplica", 3, admin.remove_replica(Member::default()).await.err()),
            ("AddShard", 3, admin.add_shard(NewShard::default()).await.err()),
        ];
        let declared =
            include_str!("../../proto/admin.proto").lines().filter_map(|line| line.trim().strip_prefix("rpc "));
        for rpc in declared {
            assert!(outcomes.iter().any(|(name, ..)| rpc.starts_with(&format!("{name}("))), "{rpc} is not tried");
        }
        for (rpc, least, status) in outcomes {
            let refusal = status.map(|status| status.code()).filter(|code| *code != Code::FailedPrecondition);
            let expected = if rank == 0 { Code::Unauthenticated } else { Code::PermissionDenied };
            assert_eq!(refusal, (rank < least).then_some(expected), "{rpc} by '{user}'");
        }
    }
}

#[test]
fn a_page_from_another_origin_runs_nothing() {
    let server = server();
    let cases: [(&[&str], u16); 7] = [
        (&["Origin: http://localhost"], 200),
        (&["Sec-Fetch-Site: same-origin", "User-Agent: Mozilla/5.0"], 200),
        (&["Origin: http://other.example"], 403),
        (&["Origin: null"], 403),
        (&["Referer: http://localhost:81/page"], 403),
        (&["Sec-Fetch-Site: cross-site"], 403),
        (&["Host: rebound.example", "User-Agent: Mozilla/5.0"], 403),
    ];
    for (headers, status) in cases {
        for line in ["GET /?query=SELECT+1", "POST /?query=SELECT+1"] {
            assert_eq!(send(&server, line, headers, "").status, status, "{line} {headers:?}");
        }
    }
}

#[test]
fn an_open_server_stays_on_loopback() {
    let dir = tempfile::tempdir().unwrap();
    // The port is taken, so nothing would be exposed even if the check were broken.
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port().to_string();
    let arguments = ["server", "--listen=0.0.0.0", "--http-port", &port, "--grpc-port", &port, "--data-dir"];
    let output = std::process::Command::new(PROGRAM).args(arguments).arg(dir.path()).output().unwrap();
    assert!(!output.status.success() && String::from_utf8_lossy(&output.stderr).contains("with no users"));
}

#[tokio::test(flavor = "multi_thread")]
async fn both_ports_speak_tls_with_a_password_from_the_command() {
    let (dir, mut server) = (tempfile::tempdir().unwrap(), server());
    let identity = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    let write = |name: &str, text: &str| {
        std::fs::write(dir.path().join(name), text).unwrap();
        dir.path().join(name).display().to_string()
    };
    let password = std::fs::File::open(write("password", &format!("{PASSWORD}\n"))).unwrap();
    let hash = std::process::Command::new(PROGRAM).arg("hash-password").stdin(password).output().unwrap().stdout;
    let config = format!(
        "[tls]\ncertificate = '{}'\nkey = '{}'\n[users.default]\nrole = 'admin'\npassword_hash = '{}'",
        write("crt", &identity.cert.pem()),
        write("key", &identity.signing_key.serialize_pem()),
        String::from_utf8(hash).unwrap().trim()
    );
    server.end(0, tally_testkit::Signal::TERM);
    server.processes[0].command.push(format!("--config={}", write("config", &config)));
    server.restart(0);

    let mut roots = rustls::RootCertStore::empty();
    roots.add(identity.cert.der().clone()).unwrap();
    #[allow(deprecated, reason = "the server's provider")]
    let tls = Arc::new(rustls::ClientConfig::builder().with_root_certificates(roots).with_no_client_auth());
    let over_tls = |line: &str| {
        let connection = rustls::ClientConnection::new(tls.clone(), "localhost".try_into().unwrap()).unwrap();
        let socket = std::net::TcpStream::connect(("127.0.0.1", server.http_port)).ok()?;
        let (mut stream, mut bytes) = (rustls::StreamOwned::new(connection, socket), Vec::new());
        stream.write_all(&request(line, &[], b"")).and_then(|()| stream.read_to_end(&mut bytes)).ok()?;
        Some(Answer::parse(&bytes)).filter(|answer| answer.status == 200)
    };
    wait_for("/ready over TLS", || over_tls("GET /ready"));
    assert_eq!(over_tls(&format!("GET /?query=SELECT+1&password={PASSWORD}")).unwrap().text(), "1\n");
    assert!(server.http.get("/ping").is_err());

    let addresses = vec![format!("localhost:{}", server.grpc_port)];
    let plain = ClientOptions { addresses, password: PASSWORD.into(), ..ClientOptions::default() };
    let secure = ClientOptions { authority: Some(identity.cert.pem().into()), ..plain.clone() };
    assert_eq!(Client::new(secure).unwrap().query("SELECT 2").await.unwrap(), b"2\n");
    assert!(Client::new(plain).unwrap().query("SELECT 2").await.is_err());
}
