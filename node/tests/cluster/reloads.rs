//! Loading a dropped partition again under its old tokens.

use tally_cluster::Action;

use crate::rig::*;

#[test]
fn a_token_is_forgotten_with_its_partition_whatever_it_was_grouped_with() {
    const WRITERS: u64 = 8;
    const ROUNDS: u64 = 5;
    let rig = Rig::new(1, 1);
    let table = rig.create("t");
    let load = |writer: u64, round: u64| {
        rig.try_insert(&[table], &[(writer % 2, 0, 1)], token(&format!("{writer} {round}"), 0)).unwrap()
    };
    std::thread::scope(|scope| {
        for writer in 0..WRITERS {
            scope.spawn(move || (0..ROUNDS).for_each(|round| assert!(load(writer, round))));
        }
    });

    rig.cluster.act(table, None, Action::Drop(day(1))).unwrap();
    for writer in 0..WRITERS {
        for round in 0..ROUNDS {
            assert_eq!(load(writer, round), writer % 2 == 1);
        }
    }
    let half = WRITERS / 2 * ROUNDS;
    assert_eq!(rig.sums(table), sums_of(&[(0, 0, half), (1, 0, half)]));
}
