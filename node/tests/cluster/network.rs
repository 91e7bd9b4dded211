//! Peers that hang, connections that break, and TLS.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use tally_cluster::{MutualTls, NodeApi, ReadOptions, RemoteNode, Request, Security};
use tally_plan::Plan;
use tally_types::Code;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::rig::*;

/// Stands between a node and all who call it.
#[derive(Default)]
struct Proxy {
    is_hung: AtomicBool,
    /// Breaks each connection once it has carried this much one way; zero never does.
    break_after_bytes: AtomicUsize,
}

impl Proxy {
    /// Restarts a node behind a new proxy.
    fn before(rig: &Rig, node: usize) -> Arc<Proxy> {
        let (proxy, behind) = (Arc::<Proxy>::default(), free_address());
        rig.stop(node);
        rig.configs.lock()[node].listen = Some(behind.clone());
        let mut bound = None;
        eventually("the port is free", || {
            bound.insert(rig.runtime.block_on(TcpListener::bind(rig.config(node).address))).is_ok()
        });
        let (listener, shared) = (bound.unwrap().unwrap(), proxy.clone());
        rig.runtime.spawn(async move {
            while let Ok((caller, _)) = listener.accept().await {
                let (Ok(node), proxy) = (TcpStream::connect(&behind).await, shared.clone()) else { continue };
                let ((from_caller, to_caller), (from_node, to_node)) = (caller.into_split(), node.into_split());
                tokio::spawn(async move {
                    tokio::select! {
                        _ = proxy.carry(from_caller, to_node) => {}
                        _ = proxy.carry(from_node, to_caller) => {}
                    }
                });
            }
        });
        rig.start(node);
        rig.await_ready();
        proxy
    }

    async fn carry(&self, mut from: impl AsyncRead + Unpin, mut to: impl AsyncWrite + Unpin) -> std::io::Result<()> {
        let (mut buffer, mut carried) = (vec![0; 1 << 16], 0);
        while let length @ 1.. = from.read(&mut buffer).await? {
            while self.is_hung.load(Relaxed) {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
            to.write_all(&buffer[..length]).await?;
            carried += length;
            if (1..carried).contains(&self.break_after_bytes.load(Relaxed)) {
                break;
            }
        }
        Ok(())
    }
}

#[test]
fn a_hung_leader_is_passed_over() {
    let rig = Rig::new(1, 3);
    let proxies: Vec<_> = (0..3).map(|node| Proxy::before(&rig, node)).collect();
    let table = rig.create("t");
    rig.insert(table, &[(1, 1, 1)]);
    let hung = &proxies[rig.leader(1)].is_hung;
    hung.store(true, Relaxed);
    std::thread::scope(|scope| {
        scope.spawn(|| rig.insert(table, &[(2, 1, 1)]));
        assert_eq!(rig.sums(table)[&(1, 1)], 1);
    });
    // What was stuck in the proxy now arrives late, and must not count again.
    hung.store(false, Relaxed);
    rig.await_same_parts();
    assert_eq!(rig.sums(table), sums_of(&[(1, 1, 1), (2, 1, 1)]));
}

#[test]
fn a_fetch_resumes_over_connections_too_short_for_the_part() {
    let rig = Rig::new(1, 3);
    let (proxies, table) = ([0, 1].map(|node| Proxy::before(&rig, node)), rig.create("t"));
    rig.stop(2);
    rig.insert(table, &(0..150_000).map(|_| (1, rand::random(), rand::random())).collect::<Vec<_>>());
    let part_bytes = rig.node(0).status().bytes_on_disk.max(rig.node(1).status().bytes_on_disk) as usize;
    proxies.iter().for_each(|proxy| proxy.break_after_bytes.store(part_bytes * 2 / 3, Relaxed));
    rig.start(2);
    eventually("the part has arrived", || rig.stored(2).len() == 1);
}

#[test]
fn a_replica_that_dies_after_sending_rows_fails_the_query_by_name() {
    let rig = Rig::new(1, 3);
    rig.cluster.sync(&rig.cluster.catalog().unwrap()).unwrap();
    let endless = Plan::Numbers { start: 0, count: None };
    let mut stream = rig.cluster.gather(&endless, &[1], Vec::new(), &ReadOptions::default(), &ctx()).unwrap().remove(0);
    stream.next().unwrap().unwrap();
    rig.crash(rig.cluster.processes(&rig.cluster.catalog().unwrap()).unwrap()[0].replica as usize - 1);
    let error = stream.find_map(Result::err).unwrap();
    assert_eq!(error.code, Code::ABORTED);
    assert!(error.message.starts_with("Shard 1"));
}

/// A certificate for this machine, from a new authority.
fn credentials() -> MutualTls {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(rcgen::DnType::CommonName, "authority");
    let (authority, key) =
        (CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap(), KeyPair::generate().unwrap());
    let certificate = CertificateParams::new(["127.0.0.1".to_string()]).unwrap().signed_by(&key, &authority).unwrap();
    MutualTls {
        authority: authority.pem().into(),
        certificate: certificate.pem().into(),
        key: key.serialize_pem().into(),
    }
}

#[test]
fn mutual_tls_carries_a_cluster_and_keeps_out_other_certificates() {
    let own = credentials();
    let rig = Rig::with(1, 2, |config| config.security = Security { secret: None, tls: Some(own.clone()) });
    let table = rig.create("t");
    rig.insert(table, &[(1, 1, 1)]);
    assert_eq!(rig.sums(table), sums_of(&[(1, 1, 1)]));
    let is_admitted = |tls| {
        let ask = async {
            RemoteNode::new(&rig.config(0).address, &Security { secret: None, tls })?.call(Request::Status).await
        };
        rig.runtime.block_on(ask).is_ok()
    };
    assert!(is_admitted(Some(own.clone())));
    assert!(!is_admitted(Some(MutualTls { authority: own.authority, ..credentials() })));
    assert!(!is_admitted(None));
}
