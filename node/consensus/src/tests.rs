//! A replica that is in no group yet.

use crate::{Config, Effect, Member, Packet, Replica, SledDisk, StateMachine};
use tally_types::Result;

struct Empty;

impl StateMachine for Empty {
    type Output = ();

    fn apply(&mut self, _: &[u8]) -> Result<()> {
        Ok(())
    }

    fn snapshot(&self) -> Result<Vec<u8>> {
        Ok(Vec::new())
    }

    fn restore(&mut self, _: &[u8]) -> Result<()> {
        Ok(())
    }

    fn admits(&self, _: &str) -> bool {
        true
    }
}

/// Founds a group of one after `before`, and gives the group's id and all that the replica then asks for.
fn found_after(before: impl FnOnce(&mut Replica<Empty, SledDisk>)) -> (u64, Vec<Effect<()>>) {
    let (dir, address) = (tempfile::tempdir().unwrap(), String::from("own"));
    let config = Config {
        id: 1,
        address: address.clone(),
        peers: vec![address.clone()],
        election_ticks: 20..32,
        snapshot_every_entries: 100,
        boot_id: 1,
    };
    let mut replica =
        Replica::open(config, Empty, SledDisk::open(dir.path(), &dir.path().join("mark"), false).unwrap()).unwrap();
    before(&mut replica);
    replica.found(7, vec![Member { id: 1, address, is_voter: true }]).unwrap();
    replica.tick();
    let mut effects = Vec::new();
    replica.process(&mut |effect| effects.push(effect)).unwrap();
    (replica.status().group_id, effects)
}

#[test]
fn requests_that_came_just_before_the_founding_are_answered() {
    let (group_id, effects) = found_after(|replica| {
        replica.read(1);
        replica.propose(2, vec![0]);
    });
    assert_eq!(group_id, 7);
    assert!(matches!(effects[..], [Effect::Readable(1, Err(_)), Effect::Applied(2, Err(_))]));
}

#[test]
fn one_that_has_heard_of_a_group_asks_to_join_it_instead() {
    let packet = Packet { group_id: 5, from_address: "caller".into(), ..Packet::default() };
    let (group_id, effects) = found_after(|replica| replica.receive(packet));
    assert_eq!(group_id, 0);
    assert!(matches!(&effects[..], [Effect::Send { address, .. }] if address == "caller"));
}
